#include "dataplane/tracer.h"

#include <endian.h>
#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "dataplane/bpf_support.h"
#include "dataplane/jiffies.h"
#include "dataplane/maps.h"
#include "dataplane/stored.h"

#define SECOND 1000000000ULL
#define LEASE (2 * SECOND)

struct tracer {
	struct tracer_options options;
	struct maps maps;
	struct ring_buffer *events;
	uint64_t renewed;
	bool armed;
	tracer_handler *handle;
	void *context;
};

struct dataplane_verdict tracer_verdict(const struct lb_trace_event *event)
{
	int family = event->flow.family == 4 ? AF_INET : AF_INET6;
	struct dataplane_verdict verdict = {
		.outcome = event->outcome,
		.choice = event->decision.choice,
		.service = -1,
		.backend = -1,
		.owner = -1,
		.slot = event->decision.slot == LB_NO_SLOT ? -1 : (int64_t)event->decision.slot,
		.protocol = event->flow.protocol,
		.client_port = be16toh(event->flow.client_port),
		.destination_port = be16toh(event->flow.service_port),
		.is_reply = event->decision.is_reply,
		.rule = event->decision.rule,
		.rule_length = event->decision.rule_length,
		.in_pieces = event->decision.in_pieces,
	};

	if (event->flow.family) {
		verdict.client = address_from_bytes(family, event->flow.client);
		verdict.destination = address_from_bytes(family, event->flow.service);
	}
	if (event->translated.family) {
		const struct lb_flow *flow = &event->translated;

		verdict.translated_client.address = address_from_bytes(family, flow->client);
		verdict.translated_client.port = be16toh(flow->client_port);
		verdict.translated_destination.address = address_from_bytes(family, flow->service);
		verdict.translated_destination.port = be16toh(flow->service_port);
	}
	return verdict;
}

/* By name, or without one by id. */
static struct service_view find_service(struct lb_header *header, const char *name, uint32_t id)
{
	for (uint32_t i = 0; i < stored_root(header)->service_count; i++) {
		struct service_view view = stored_view(header, stored_services(header)[i]);

		if (name ? !strcmp(view.stored->name, name) : view.head->id == id)
			return view;
	}
	return (struct service_view){ 0 };
}

static struct address address_of(const struct service_view *view, uint32_t seat)
{
	return seat < view->head->seat_count ? view->seats[seat].address : (struct address){ 0 };
}

static uint16_t port_of(const struct service_view *view, uint32_t seat)
{
	return seat < view->head->seat_count ? stored_extra(view, seat).port : 0;
}

static int on_event(void *context, void *data, size_t size)
{
	struct lb_trace_event whole = { 0 }; /* layout 1 has shorter ones */
	const struct lb_trace_event *event = &whole;
	const struct tracer *tracer = context;
	struct traced_packet packet;
	struct service_view view = { 0 };

	if (!tracer->handle)
		return 0;
	memcpy(&whole, data, size < sizeof(whole) ? size : sizeof(whole));
	packet = (struct traced_packet){ .verdict = tracer_verdict(event),
					 .watched = event->decision.watched,
					 .time = event->time,
					 .frame = event->frame,
					 .captured = event->captured,
					 .size = event->size };
	if (event->decision.service)
		view = find_service(tracer->maps.arena.memory, NULL, event->service_id);
	if (view.head) {
		packet.service = view.stored->name;
		packet.backend = address_of(&view, event->decision.seat);
		packet.backend_port = port_of(&view, event->decision.seat);
		packet.owner_port = port_of(&view, event->decision.owner);
		packet.owner = address_of(&view, event->decision.owner);
	}
	tracer->handle(tracer->context, &packet);
	return 0;
}

static struct lb_trace_filter filter_of(const struct tracer_options *options)
{
	const struct prefix *client = &options->client;
	struct lb_trace_filter filter = { .interval = options->rate ? SECOND / options->rate : 0,
					  .client_port = htobe16(options->client_port),
					  .unmatched = options->unmatched,
					  .drops_only = options->drops_only };

	if (client->address.family)
		filter.family = client->address.family == AF_INET ? 4 : 6;
	memcpy(filter.client, client->address.bytes, sizeof(filter.client));
	for (int bit = 0; bit < client->length; bit++)
		((uint8_t *)filter.client_mask)[bit / 8] |= 0x80 >> bit % 8;
	return filter;
}

/* The daemon may have moved to another arena since the last time. */
static int reopen_maps(struct tracer *tracer, struct error *err)
{
	struct maps maps = { .datagrams = -1, .events = -1 };
	int result = maps_adopt(&maps, tracer->options.pin_dir, err);

	if (!result && (!maps.arena.entries || maps.events < 0))
		result = error_set(err, -ENOENT,
				   "%s: no balancer is pinned there; start `ringlb run`, or give "
				   "its --pin-dir",
				   tracer->options.pin_dir);
	maps_close(result ? &maps : &tracer->maps, NULL);
	if (!result)
		tracer->maps = maps;
	return result;
}

static int renew(struct tracer *tracer, struct error *err)
{
	struct lb_trace_filter filter = filter_of(&tracer->options);
	struct lb_header *header = tracer->maps.arena.memory;

	if (tracer->options.service) {
		struct service_view view = find_service(header, tracer->options.service, 0);

		if (!view.head)
			return error_set(
				err, -ENOENT,
				"no service \"%s\" is in force; `ringlb status` lists them",
				tracer->options.service);
		filter.service = view.head->id + 1;
	}
	tracer->renewed = jiffies_now();
	filter.until = tracer->renewed + LEASE;
	header->trace = filter;
	__atomic_store_n(&header->tracing, true, __ATOMIC_RELEASE);
	tracer->armed = true;
	return 0;
}

/* A slow tracer may have spent each CPU's allowance for many seconds ahead. */
static void refill_allowances(const struct array_map *counters)
{
	for (size_t cpu = 0; cpu < counters->entries; cpu++) {
		struct lb_counter *row =
			(void *)((uint8_t *)counters->memory + cpu * counters->value_size);

		row[LB_COUNTER_TRACE_PACE].due = 0;
	}
}

static int start(struct tracer *tracer, struct error *err)
{
	int result = bpf_require_privilege(err);
	const struct lb_header *header;

	if (result || (result = reopen_maps(tracer, err)))
		return result;
	header = tracer->maps.arena.memory;
	if (header->tracing && header->trace.until > jiffies_now())
		return error_set(err, -EBUSY, "another `ringlb trace` is running; end it first");
	bpf_quieten();
	tracer->events = ring_buffer__new(tracer->maps.events, on_event, tracer, NULL);
	if (!tracer->events)
		return error_system(err, -errno, "cannot read trace events");
	ring_buffer__consume(tracer->events); /* what an earlier tracer has left */
	refill_allowances(&tracer->maps.counters);
	return renew(tracer, err);
}

int tracer_open(const struct tracer_options *options, struct tracer **out, struct error *err)
{
	struct tracer *tracer = calloc(1, sizeof(*tracer));
	int result;

	if (!tracer)
		return error_system(err, -ENOMEM, "cannot trace");
	tracer->options = *options;
	tracer->maps.datagrams = tracer->maps.events = -1;
	result = start(tracer, err);
	if (result)
		tracer_close(tracer);
	else
		*out = tracer;
	return result;
}

int tracer_poll(struct tracer *tracer, tracer_handler *handle, void *context, struct error *err)
{
	int result;

	tracer->handle = handle;
	tracer->context = context;
	ring_buffer__consume(tracer->events);
	if (jiffies_now() - tracer->renewed < LEASE / 4)
		return 0;
	result = reopen_maps(tracer, err);
	return result ? result : renew(tracer, err);
}

void tracer_close(struct tracer *tracer)
{
	if (!tracer)
		return;
	if (tracer->armed)
		((struct lb_header *)tracer->maps.arena.memory)->tracing = false;
	ring_buffer__free(tracer->events);
	maps_close(&tracer->maps, NULL);
	free(tracer);
}
