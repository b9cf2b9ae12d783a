/* `status`: a snapshot as JSON. It is printed, not built, since it may list 500,000 backends. */
#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

#include "daemon/state.h"
#include "lib/clock.h"

enum {
	PIECE_MS = 5
};

struct printing {
	struct daemon *daemon;
	char only[CONFIG_NAME_SIZE]; /* or "" for all services */
	size_t digests;              /* that are ready */
	struct snapshot *snapshot;
	size_t service; /* the next to print */
};

static const char *truth(bool value)
{
	return value ? "true" : "false";
}

static void add_text_field(struct evbuffer *out, const char *key, const char *text)
{
	evbuffer_add_printf(out, ", \"%s\": ", key);
	if (*text)
		control_add_text(out, text);
	else
		evbuffer_add_printf(out, "\"\"");
}

static void add_number(struct evbuffer *out, const char *key, uint64_t value)
{
	evbuffer_add_printf(out, ", \"%s\": %" PRIu64, key, value);
}

static void add_translation(const struct snapshot_backend *backend, struct evbuffer *out)
{
	add_number(out, "reply_packets", backend->report.returned_packets);
	add_number(out, "reply_bytes", backend->report.returned_bytes);
	evbuffer_add_printf(out,
			    ", \"nat\": {\"open\": %u, \"answered\": %u, \"unanswered\": %u, "
			    "\"ports_used\": %u, \"ports\": %u}",
			    backend->nat.open, backend->nat.answered, backend->nat.unanswered,
			    backend->nat.ports_used, backend->nat.ports);
}

static void add_backend(const struct snapshot_service *service,
			const struct snapshot_backend *backend, struct evbuffer *out)
{
	const struct backend_report *report = &backend->report;

	evbuffer_add_printf(
		out,
		"{\"address\": \"%s\", \"weight\": %u, \"state\": \"%s\", \"healthy\": %s, "
		"\"slots\": %u, \"flows\": %u, \"packets\": %" PRIu64 ", \"bytes\": %" PRIu64,
		ADDRESS_TEXT(&backend->address), backend->weight,
		dataplane_state_name(report->state), truth(report->healthy), report->slots,
		report->flows, report->packets, report->bytes);
	add_number(out, "connections", report->opened);
	if (service->translates)
		add_translation(backend, out);
	if (backend->port)
		add_number(out, "port", backend->port);
	if (backend->outlook) {
		evbuffer_add_printf(out, ", \"drain\": ");
		control_add_json(out, snapshot_describe_drain(backend->outlook));
	}
	if (backend->backup)
		evbuffer_add_printf(out, ", \"backup\": true");
	if (backend->guest)
		evbuffer_add_printf(out, ", \"guest\": true");
	if (*backend->name)
		add_text_field(out, "name", backend->name);
	if (*backend->diagnosis.next_hop_problem)
		add_text_field(out, "next_hop_problem", backend->diagnosis.next_hop_problem);
	add_text_field(out, "reason", backend->diagnosis.reason);
	evbuffer_add_printf(out, ", \"since\": %lld}", (long long)backend->diagnosis.since);
}

static void add_matches(const struct snapshot_service *service, struct evbuffer *out)
{
	bool tcp = service->protocols[PROTOCOL_TCP], udp = service->protocols[PROTOCOL_UDP];

	evbuffer_add_printf(out, ", \"addresses\": [");
	for (size_t i = 0; i < service->address_count; i++)
		evbuffer_add_printf(out, "%s\"%s\"", i ? ", " : "",
				    ADDRESS_TEXT(&service->addresses[i]));
	evbuffer_add_printf(out, "], \"ports\": [");
	for (size_t i = 0; i < service->port_count; i++)
		evbuffer_add_printf(out, "%s[%u, %u]", i ? ", " : "", service->ports[i].first,
				    service->ports[i].last);
	evbuffer_add_printf(out, "], \"protocols\": [%s%s%s]", tcp ? "\"tcp\"" : "",
			    tcp && udp ? ", " : "", udp ? "\"udp\"" : "");
}

static void add_service(const struct snapshot_service *service, struct evbuffer *out)
{
	const struct service_report *report = &service->report;

	evbuffer_add_printf(out, "{\"name\": ");
	control_add_text(out, service->name);
	add_matches(service, out);
	evbuffer_add_printf(out,
			    ", \"recording\": %s, \"forward\": \"%s\", \"digest\": \"%s\", "
			    "\"size\": %u, \"watched_slots\": %u, \"packets\": %" PRIu64
			    ", \"bytes\": %" PRIu64 ", \"dropped\": %" PRIu64,
			    truth(service->recording), forward_mode(service->forward)->name,
			    service->digest, service->table_size, report->watched_slots,
			    report->packets, report->bytes, report->dropped);
	if (service->watch_left_ms)
		add_number(out, "watch_left", (service->watch_left_ms + 999) / 1000);
	if (service->persistence)
		evbuffer_add_printf(out, ", \"persistence\": %g", service->persistence / 1e3);
	evbuffer_add_printf(out, ", \"backends\": [");
	for (size_t i = 0; i < service->backend_count; i++) {
		if (i)
			evbuffer_add_printf(out, ", ");
		add_backend(service, &service->backends[i], out);
	}
	evbuffer_add_printf(out, "]}");
}

static void add_interfaces(const struct snapshot *snapshot, struct evbuffer *out)
{
	const struct link_info *links = snapshot->links;

	evbuffer_add_printf(out, ", \"interfaces\": [");
	for (size_t i = 0; i < snapshot->link_count; i++) {
		evbuffer_add_printf(out, "%s{\"name\": ", i ? ", " : "");
		control_add_text(out, links[i].name);
		if (links[i].problem)
			add_text_field(out, "problem", links[i].problem);
		evbuffer_add_printf(out, ", \"mode\": \"%s\", \"prog_id\": %u}",
				    config_xdp_mode_names[links[i].mode], links[i].prog_id);
	}
	evbuffer_add_printf(out, "]");
}

static void add_totals(const struct dataplane_totals *totals, struct evbuffer *out)
{
	evbuffer_add_printf(
		out,
		", \"forwarded\": %" PRIu64 ", \"replied\": %" PRIu64 ", \"passed\": %" PRIu64
		", \"flows\": %" PRIu64 ", \"max_flows\": %" PRIu64
		", \"flow_table_full\": %" PRIu64 ", \"sweeps\": %" PRIu64
		", \"table_builds\": %" PRIu64 ", \"map_bytes\": %" PRIu64 ", \"drops\": {",
		totals->outcomes[LB_FORWARDED],
		totals->outcomes[LB_REPLIED_PING] + totals->outcomes[LB_REPLIED_TOO_BIG] +
			totals->outcomes[LB_REPLIED_RESET],
		totals->outcomes[LB_PASSED], totals->flows, totals->max_flows,
		totals->flow_table_full, totals->sweeps, totals->table_builds, totals->map_bytes);
	for (int drop = LB_FIRST_DROP; drop < LB_OUTCOME_COUNT; drop++)
		evbuffer_add_printf(out, "%s\"%s\": %" PRIu64, drop == LB_FIRST_DROP ? "" : ", ",
				    dataplane_outcome_name(drop), totals->outcomes[drop]);
	evbuffer_add_printf(out, "}");
	add_number(out, "returned", totals->outcomes[LB_RETURNED]);
}

static void add_head(const struct snapshot *snapshot, struct evbuffer *out)
{
	const char *key;
	json_t *section;

	evbuffer_add_printf(out, "{\"version\": \"" RINGLB_VERSION "\", \"withdrawn\": %s",
			    truth(snapshot->withdrawn));
	evbuffer_add_printf(out, ", \"ready\": %s", truth(!*snapshot->unready));
	if (*snapshot->unready)
		add_text_field(out, "not_ready", snapshot->unready);
	add_interfaces(snapshot, out);
	add_totals(&snapshot->totals, out);
	json_object_foreach(snapshot->sections, key, section) {
		evbuffer_add_printf(out, ", \"%s\": ", key);
		control_add_json(out, json_incref(section));
	}
	evbuffer_add_printf(out, ", \"services\": [");
}

static enum control_progress add_services(struct printing *printing, struct evbuffer *out)
{
	const struct snapshot *snapshot = printing->snapshot;

	for (; printing->service < snapshot->service_count; printing->service++) {
		if (evbuffer_get_length(out) >= CONTROL_PIECE_BYTES)
			return CONTROL_MORE;
		if (printing->service)
			evbuffer_add_printf(out, ", ");
		add_service(&snapshot->services[printing->service], out);
	}
	evbuffer_add_printf(out, "]}");
	return CONTROL_DONE;
}

static void release(void *state)
{
	struct printing *printing = state;

	snapshot_free(printing->snapshot);
	free(printing);
}

static enum snapshot_depth choose(void *context, const struct config_service *service)
{
	const char *only = context;

	return !*only || !strcmp(only, service->name) ? SNAPSHOT_DETAILS : SNAPSHOT_SKIP;
}

/* The digests of a thousand new tables would hold the loop up, so they are worked out first, a few
 * at a time. The data plane remembers them. */
static bool digests_are_ready(struct printing *printing)
{
	const struct daemon *daemon = printing->daemon;
	int64_t end = clock_now_ms() + PIECE_MS;

	while (!*printing->only && printing->digests < daemon->config->service_count) {
		if (clock_now_ms() >= end)
			return false;
		dataplane_digest(daemon->dataplane, daemon->config, printing->digests++);
	}
	return true;
}

static enum control_progress more(void *state, struct evbuffer *out)
{
	struct printing *printing = state;
	const struct snapshot_scope scope = { .choose = choose, .context = printing->only };

	if (printing->snapshot)
		return add_services(printing, out);
	if (!digests_are_ready(printing))
		return CONTROL_MORE;
	printing->snapshot = daemon_snapshot(printing->daemon, &scope);
	if (!printing->snapshot) {
		evbuffer_add_printf(out,
				    "{\"error\": \"cannot report the status: out of memory\"}");
		return CONTROL_DONE;
	}
	add_head(printing->snapshot, out);
	return add_services(printing, out);
}

int request_status(struct daemon *daemon, const struct request *request,
		   struct control_reply *reply, struct error *err)
{
	struct printing *printing;

	if (*request->service && !config_find_service(daemon->config, request->service))
		return daemon_no_service(request->service, err);
	printing = calloc(1, sizeof(*printing));
	if (!printing)
		return error_system(err, -ENOMEM, "cannot report the status");
	printing->daemon = daemon;
	memcpy(printing->only, request->service, sizeof(printing->only));
	reply->stream = (struct control_stream){ more, release, printing };
	return 0;
}
