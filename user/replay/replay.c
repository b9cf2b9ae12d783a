/* The data plane's clock starts at the first record, and the first configuration is in force by
 * then. Before each packet the clock moves on, and then the changes that are due apply. */
#include "replay/replay.h"

#include <errno.h>
#include <linux/bpf.h>
#include <netinet/in.h>
#include <sched.h>
#include <stdlib.h>
#include <xxhash.h>

#include "dataplane/dataplane.h"
#include "replay/flows.h"

enum {
	MILLISECOND = 1000000,
	SECOND = 1000 * MILLISECOND
};

_Static_assert((int)RECORDING_MAX_FRAME <= (int)DATAPLANE_MAX_FRAME, "every record must run");

struct replay {
	const struct replay_plan *plan;
	const struct config *config; /* in force */
	size_t changes;              /* applied */
	struct dataplane *dataplane;
	struct flows *flows;
	struct tally tally;
	uint64_t origin, now, next_tick; /* the last two count from the origin */
	uint8_t sent[DATAPLANE_MAX_FRAME + DATAPLANE_MAX_GROWTH];
};

static int apply(struct replay *replay, struct error *err)
{
	return dataplane_apply(replay->dataplane,
			       &(struct dataplane_desired){ .config = replay->config }, err);
}

static int switch_to(struct replay *replay, const struct config *config, struct error *err)
{
	replay->config = config;
	if (tally_follow(&replay->tally, config))
		return error_system(err, -ENOMEM, "cannot count the services");
	return apply(replay, err);
}

static void stay_on_this_cpu(void)
{
	cpu_set_t cpus;

	CPU_ZERO(&cpus);
	CPU_SET(sched_getcpu(), &cpus);
	sched_setaffinity(0, sizeof(cpus), &cpus);
}

int replay_open(const struct replay_plan *plan, struct replay **out, struct error *err)
{
	const struct dataplane_options options = { .manual_clock = true, .sends_pieces = true };
	struct replay *replay = calloc(1, sizeof(*replay));
	int result;

	if (!replay || !(replay->flows = flows_new())) {
		free(replay);
		return error_system(err, -ENOMEM, "cannot start the replay");
	}
	replay->plan = plan;
	stay_on_this_cpu();
	result = dataplane_open(&options, &replay->dataplane, err)
			 ?: switch_to(replay, plan->config, err);
	if (result) {
		replay_close(replay);
		return result;
	}
	*out = replay;
	return 0;
}

void replay_close(struct replay *replay)
{
	if (!replay)
		return;
	tally_release(&replay->tally);
	dataplane_close(replay->dataplane);
	flows_free(replay->flows);
	free(replay);
}

static int advance_clock(struct replay *replay, uint64_t time, struct error *err)
{
	if (!replay->tally.packets)
		replay->origin = time;
	if (time > replay->origin + replay->now)
		replay->now = time - replay->origin;
	dataplane_set_time(replay->dataplane, replay->now);
	if (replay->now < replay->next_tick)
		return 0;
	replay->next_tick = replay->now + (uint64_t)DATAPLANE_TICK_MS * MILLISECOND;
	return dataplane_tick(replay->dataplane) ? apply(replay, err) : 0;
}

static int apply_due_changes(struct replay *replay, struct error *err)
{
	for (; replay->changes < replay->plan->change_count; replay->changes++) {
		struct replay_change *change = &replay->plan->changes[replay->changes];
		struct error cause;
		int result;

		if (change->before > replay->tally.packets + 1)
			break;
		result = switch_to(replay, change->config, &cause);
		if (result)
			return error_set(err, result, "%s: %s", change->path, cause.text);
		change->applied = true;
	}
	return 0;
}

/* Where one packet of a flow went. Without a backend, the rest is unset. */
struct landing {
	uint32_t backend; /* as in struct flow */
	uint32_t place;   /* of the service */
	struct tally_traffic *of_service, *of_backend;
	uint32_t udp_timeout; /* in seconds */
};

static struct landing landing_of(struct replay *replay, const struct dataplane_verdict *verdict)
{
	const struct config_service *config = &replay->config->services[verdict->service];
	struct tally_service *service = tally_service(&replay->tally, verdict->service);
	struct tally_backend *backend = tally_backend(service, verdict->backend);

	return (struct landing){
		.backend =
			(uint32_t)XXH3_64bits(&backend->endpoint, sizeof(backend->endpoint)) ?: 1,
		.place = service - replay->tally.services,
		.of_service = &service->traffic,
		.of_backend = &backend->traffic,
		.udp_timeout = (config->idle_timeout[PROTOCOL_UDP] + 999) / 1000,
	};
}

/* A repeated SYN is the same connection unless it lands elsewhere. Silence ends a UDP flow, but not
 * a TCP connection, which breaks if it moves after any pause. */
static bool starts_afresh(const struct replay *replay, const struct flow *flow,
			  const struct packet *packet, const struct landing *landing)
{
	if (!flow->counted)
		return true;
	if (packet->flow.protocol == IPPROTO_UDP)
		return landing->backend && replay->now / SECOND - flow->seen > landing->udp_timeout;
	return packet->opens && (flow->past_syn || flow->backend != landing->backend);
}

static void count_move(struct replay *replay, struct flow *flow, uint64_t weight)
{
	if (flow->exposed)
		replay->plan->changes[replay->changes - 1].moved_flows += weight;
	if (!flow->moved) {
		replay->tally.moved_flows += weight;
		replay->tally.services[flow->service].moved_flows += weight;
	}
	flow->exposed = false;
	flow->moved = true;
}

static void follow_flow(struct replay *replay, const struct packet *packet,
			const struct landing *landing)
{
	struct flow *flow = flows_find(replay->flows, packet, landing->backend);
	uint64_t weight = flows_weight(replay->flows);
	bool other_service;

	replay->tally.flows_estimated = weight > 1;
	if (!flow)
		return;
	if (starts_afresh(replay, flow, packet, landing))
		*flow = (struct flow){ .key = flow->key, .changes = replay->changes };
	for (; flow->changes < replay->changes; flow->changes++) {
		replay->plan->changes[flow->changes].open_flows += weight;
		flow->exposed = true;
	}
	if (flow->backend && flow->backend != landing->backend)
		count_move(replay, flow, weight);
	if (landing->backend) {
		other_service = !flow->counted || flow->service != landing->place;
		replay->tally.flows += flow->counted ? 0 : weight;
		landing->of_service->flows += other_service ? weight : 0;
		landing->of_backend->flows +=
			other_service || flow->backend != landing->backend ? weight : 0;
		flow->service = landing->place;
		flow->counted = true;
	}
	flow->backend = landing->backend;
	flow->seen = replay->now / SECOND;
	flow->past_syn |= !packet->opens;
}

static void count_verdict(struct replay *replay, const struct record *record,
			  const struct dataplane_verdict *verdict)
{
	struct packet packet = packet_read(record->frame, record->size);
	enum lb_outcome outcome = verdict->outcome;
	struct landing landing = { 0 };

	replay->tally.outcomes[outcome]++;
	replay->tally.padded += record->padded;
	if (outcome >= LB_FIRST_DROP && verdict->service >= 0)
		tally_service(&replay->tally, verdict->service)->dropped++;
	if (outcome == LB_RETURNED && verdict->backend >= 0) {
		struct landing from = landing_of(replay, verdict);

		from.of_service->returned++;
		from.of_backend->returned++;
	}
	if (outcome == LB_FORWARDED && verdict->backend >= 0) {
		landing = landing_of(replay, verdict);
		landing.of_service->packets++;
		landing.of_service->bytes += packet.ip_size;
		landing.of_backend->packets++;
		landing.of_backend->bytes += packet.ip_size;
	}
	/* Any other outcome is about this one packet, and not about where its flow lives. */
	if (packet.has_flow &&
	    (landing.backend || outcome == LB_PASSED || outcome == LB_DROP_NO_BACKEND))
		follow_flow(replay, &packet, &landing);
}

struct output {
	struct pcap_writer *writer;
	uint64_t time;
	int result;
	struct error *err;
};

static bool write_frame(void *context, uint32_t ifindex, const uint8_t *frame, size_t size)
{
	struct output *out = context;
	const struct pcap_frame sent = { .time = out->time, .bytes = frame, .size = size };

	(void)ifindex;
	if (out->writer && !out->result)
		out->result = pcap_writer_add(out->writer, &sent, out->err);
	return true;
}

static int run_frame(struct replay *replay, const struct record *record, struct pcap_writer *writer,
		     struct error *err)
{
	struct dataplane_run run = { record->frame, record->size, .out = replay->sent };
	struct output out = { writer, record->time, .err = err };
	struct dataplane_verdict verdict;
	int result = dataplane_run(replay->dataplane, &run, &verdict, err);

	if (result)
		return result;
	count_verdict(replay, record, &verdict);
	if (verdict.in_pieces)
		dataplane_take_pieces(replay->dataplane, 1, write_frame, &out);
	else if (run.action == XDP_TX || run.action == XDP_REDIRECT)
		write_frame(&out, 0, replay->sent, run.out_size);
	return out.result;
}

int replay_record(struct replay *replay, const struct record *record, struct pcap_writer *writer,
		  struct error *err)
{
	int result = advance_clock(replay, record->time, err) ?: apply_due_changes(replay, err);

	if (!result && record->kind == RECORD_FRAME)
		result = run_frame(replay, record, writer, err);
	if (result)
		return result;
	replay->tally.packets++;
	replay->tally.records[record->kind]++;
	if (record->kind == RECORD_UNKNOWN_LINK)
		replay->tally.unknown_link_type = record->link_type;
	return 0;
}

const struct tally *replay_tally(const struct replay *replay)
{
	return &replay->tally;
}
