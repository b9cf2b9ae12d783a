#include "nat.h"

#include <bpf/bpf.h>
#include <err.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#include "balancer.h"
#include "dataplane/bpf_support.h"
#include "dataplane/dataplane.h"
#include "nat_driver.h"
#include "nat_driver.skel.h"
#include "race.h"

/* Enough to fill the table, so that each new connection has to end an old one's record. */
#define FILLING_CONNECTIONS (CONFIG_DEFAULT_FLOWS * 5 / 4)

/* Only a connection that has lasted a while gets shortcuts. */
#define SETTLING_MICROSECONDS 100000

enum nat_traffic {
	REQUESTS,
	REPLIES,
	CONNECTIONS
};

struct nat_case {
	const char *title;
	enum nat_traffic traffic;
	uint32_t flows, stages;
	enum traffic_kind katran;
	double must, aim;
};

static const struct nat_case cases[] = {
	{ "NAT, to backends, 10,000", REQUESTS, 10000, .must = 1.5, .aim = 3 },
	{ "NAT, replies, 10,000", REPLIES, 10000, .must = 1.5, .aim = 3 },
	{ "NAT, to backends, 1,000,000", REQUESTS, 1000000, .must = 1.5, .aim = 3 },
	{ "NAT, replies, 1,000,000", REPLIES, 1000000, .must = 1.5, .aim = 3 },
	{ "NAT, SYN flood", CONNECTIONS, .stages = 1, .katran = TRAFFIC_SYN },
	{ "NAT, handshakes and closes", CONNECTIONS, .stages = NAT_DRIVER_CONNECTION,
	  .katran = TRAFFIC_MIXED },
};

struct field {
	const struct nat_case *bench;
	struct dataplane *dataplane;
	struct nat_driver_bpf *drivers[RINGLB + 1];
	struct lane *katran, katran_idle;
	uint64_t sent; /* to ringlb */
};

static struct dataplane *serve(void)
{
	struct dataplane *dp;
	struct error error;
	size_t size;
	char *text;
	FILE *yaml = open_memstream(&text, &size);

	fprintf(yaml,
		"nat_source: [10.2.0.1]\nservices:\n- {name: s, address: 198.18.0.1, port: %d, "
		"forward: fullnat, backend_port: %d, backends: [",
		LANE_PORT, NAT_DRIVER_PORT);
	for (int i = 1; i <= LANE_BACKENDS; i++)
		fprintf(yaml, "10.1.0.%d, ", i);
	fputs("]}\n", yaml);
	fclose(yaml);
	if (dataplane_open(&(struct dataplane_options){ 0 }, &dp, &error))
		errx(1, "%s", error.text);
	balancer_apply(dp, "NAT", text);
	free(text);
	return dp;
}

/* `program` is a descriptor or LANE_IDLE. The balancer is loaded with libbpf's attach type too. */
static struct nat_driver_bpf *open_driver(int program)
{
	struct nat_driver_bpf *driver = nat_driver_bpf__open_opts(NULL);
	int first = 0;

	if (!driver || nat_driver_bpf__load(driver))
		err(1, "cannot load the driver for NAT");
	if (program == LANE_IDLE)
		program = bpf_program__fd(driver->progs.idle);
	if (bpf_map_update_elem(bpf_map__fd(driver->maps.contestant), &first, &program, BPF_ANY))
		err(1, "a tail call cannot reach the balancer");
	return driver;
}

/* Goes on to the end of a connection, since the next run starts with a blank frame. */
static void run(struct field *field, enum contestant who, enum nat_traffic traffic, uint32_t repeat)
{
	struct nat_driver_bpf *driver = field->drivers[who];
	const struct bpf_program *programs[] = { driver->progs.drive_requests,
						 driver->progs.drive_replies,
						 driver->progs.drive_connections };
	uint32_t grain = traffic == CONNECTIONS ? driver->bss->state.stages : 1;
	uint8_t frame[DRIVER_FRAME4] = { 0 };
	LIBBPF_OPTS(bpf_test_run_opts, test, .data_in = frame, .data_size_in = sizeof(frame),
		    .repeat = (repeat + grain - 1) / grain * grain);

	driver->bss->state.seen = 0;
	if (bpf_prog_test_run_opts(bpf_program__fd(programs[traffic]), &test))
		err(1, "%s: cannot run", field->bench->title);
	field->sent += who == RINGLB ? test.repeat : 0;
}

static void shuffle(uint32_t *list, uint32_t count)
{
	for (uint32_t i = count; i > 1; i--) {
		uint32_t other = random() % i, kept = list[i - 1];

		list[i - 1] = list[other];
		list[other] = kept;
	}
}

static void prepare(struct field *field)
{
	const struct nat_case *bench = field->bench;
	struct nat_driver_state *state = &field->drivers[RINGLB]->bss->state;

	for (int who = IDLE; who <= RINGLB; who++) {
		field->drivers[who]->bss->state.stages = bench->stages ?: NAT_DRIVER_HANDSHAKE;
		field->drivers[who]->bss->state.flows = bench->flows;
	}
	run(field, RINGLB, CONNECTIONS, state->stages * (bench->flows ?: FILLING_CONNECTIONS));
	shuffle(state->replies, bench->flows);
	usleep(SETTLING_MICROSECONDS);
	if (bench->flows)
		run(field, RINGLB, bench->traffic, 3 * bench->flows);
}

/* Katran has another driver, so its time is put on the footing of this one's. */
static double time_contestant(void *context, enum contestant who, uint32_t packets)
{
	struct field *field = context;
	struct nat_driver_state *state;

	if (who == KATRAN && field->katran)
		return lane_time(field->katran, packets) - lane_time(&field->katran_idle, packets) +
		       time_contestant(field, IDLE, packets);
	if (who > RINGLB)
		return 0;
	if (who == RINGLB)
		dataplane_tick(field->dataplane);
	state = &field->drivers[who]->bss->state;
	state->mark = packets / 4;
	state->span = packets;
	run(field, who, field->bench->traffic, packets / 4 + packets + 1);
	return (double)(state->ended - state->started) / packets;
}

static void expect_all_translated(const struct field *field, const struct dataplane_totals *totals)
{
	uint64_t translated = totals->outcomes[LB_FORWARDED] + totals->outcomes[LB_RETURNED];

	/* In a full table a few new connections in ten million meet a full bucket of the index. */
	if (translated <= field->sent &&
	    field->sent - translated <= (field->bench->stages ? field->sent / 100000 : 0))
		return;
	for (int outcome = 0; outcome < LB_OUTCOME_COUNT; outcome++)
		if (totals->outcomes[outcome])
			warnx("%s: %" PRIu64, dataplane_outcome_name(outcome),
			      totals->outcomes[outcome]);
	errx(1, "%s: translated only %" PRIu64 " of %" PRIu64 " packets", field->bench->title,
	     translated, field->sent);
}

static void run_case(const struct nat_case *bench)
{
	const struct traffic traffic = { bench->katran, bench->flows, 1 };
	struct field field = { bench, serve(), .katran = race_katran(&traffic),
			       .katran_idle = lane_open("idle", LANE_IDLE, &traffic, false) };
	struct dataplane_totals totals;
	struct bench_result result;

	field.drivers[IDLE] = open_driver(LANE_IDLE);
	field.drivers[RINGLB] = open_driver(dataplane_program_fd(field.dataplane));
	prepare(&field);
	result = race(time_contestant, &field);
	dataplane_sweep(field.dataplane);
	dataplane_totals(field.dataplane, &totals);
	expect_all_translated(&field, &totals);
	result.title = bench->title;
	result.must = bench->must;
	result.aim = bench->aim;
	result.records = totals.flows;
	report_add(&result);
	if (bench->stages)
		printf("  %.2f million new connections a second on one CPU, less the harness\n",
		       1e3 / bench->stages / (result.ringlb - result.idle));
	nat_driver_bpf__destroy(field.drivers[IDLE]);
	nat_driver_bpf__destroy(field.drivers[RINGLB]);
	lane_close(&field.katran_idle);
	dataplane_close(field.dataplane);
}

void nat_cases_run(void)
{
	for (size_t i = 0; i < sizeof(cases) / sizeof(*cases); i++)
		if (report_wants(cases[i].title))
			run_case(&cases[i]);
}
