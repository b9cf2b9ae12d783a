/* What the daemon reports. The JSON is printed, not built, since it may list 500,000 backends. */
#include <errno.h>
#include <inttypes.h>
#include <string.h>

#include "config/overrides.h"
#include "daemon/state.h"
#include "lib/text.h"

static void add_text_field(struct evbuffer *out, const char *key, const char *text)
{
	evbuffer_add_printf(out, ", \"%s\": ", key);
	if (*text)
		control_add_text(out, text);
	else
		evbuffer_add_printf(out, "\"\"");
}

/* During a change, the checks already follow the next configuration's order. */
static bool checks_know(const struct daemon *daemon, size_t service, size_t backend)
{
	const struct config *next = daemon->applying;
	const struct config_service *mine = &daemon->config->services[service];

	return !next ||
	       (service < next->service_count && backend < next->services[service].backend_count &&
		!strcmp(next->services[service].name, mine->name) &&
		address_equal(&next->services[service].backends[backend].address,
			      &mine->backends[backend].address));
}

static void add_diagnosis(const struct daemon *daemon, size_t service_index, size_t index,
			  struct evbuffer *out)
{
	const struct config_service *service = &daemon->config->services[service_index];
	struct health_verdict verdict = { .reason = "" };
	const char *problem = NULL;

	if (checks_know(daemon, service_index, index)) {
		health_verdict(daemon->health, service_index, index, &verdict);
		problem = routes_problem(daemon->routes, service, &service->backends[index]);
	}
	if (problem)
		add_text_field(out, "next_hop_problem", problem);
	add_text_field(out, "reason", verdict.reason);
	evbuffer_add_printf(out, ", \"since\": %lld", (long long)verdict.since);
}

static void add_backend(const struct daemon *daemon, size_t service, size_t index,
			struct evbuffer *out)
{
	const struct config_backend *backend = &daemon->config->services[service].backends[index];
	struct backend_report report;

	dataplane_backend_report(daemon->dataplane, service, index, &report);
	evbuffer_add_printf(
		out,
		"%s{\"address\": \"%s\", \"weight\": %u, \"state\": \"%s\", \"healthy\": %s, "
		"\"slots\": %u, \"flows\": %u, \"packets\": %" PRIu64 ", \"bytes\": %" PRIu64,
		index ? ", " : "", ADDRESS_TEXT(&backend->address), backend->weight,
		dataplane_state_name(report.state), report.healthy ? "true" : "false", report.slots,
		report.flows, report.packets, report.bytes);
	if (*backend->name)
		add_text_field(out, "name", backend->name);
	add_diagnosis(daemon, service, index, out);
	evbuffer_add_printf(out, "}");
}

static void add_matches(const struct config_service *service, struct evbuffer *out)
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

/* Whether flows are being put on record, and so counted by the sweeps. */
static bool is_recording(const struct config_service *service, const struct service_report *report)
{
	for (int protocol = PROTOCOL_TCP; protocol <= PROTOCOL_UDP; protocol++)
		if (service->protocols[protocol] && service->tracking[protocol] == TRACKING_ALWAYS)
			return true;
	return report->watched_slots;
}

static void add_service(struct daemon *daemon, size_t index, struct evbuffer *out)
{
	const struct config_service *service = &daemon->config->services[index];
	struct service_report report;

	dataplane_service_report(daemon->dataplane, index, &report);
	evbuffer_add_printf(out, "{\"name\": ");
	control_add_text(out, service->name);
	add_matches(service, out);
	evbuffer_add_printf(out, ", \"recording\": %s",
			    is_recording(service, &report) ? "true" : "false");
	evbuffer_add_printf(out,
			    ", \"forward\": \"%s\", \"digest\": \"%s\", \"size\": %u, "
			    "\"watched_slots\": %u, \"packets\": %" PRIu64 ", \"bytes\": %" PRIu64
			    ", \"dropped\": %" PRIu64 ", \"backends\": [",
			    config_forward_names[service->forward],
			    dataplane_digest(daemon->dataplane, daemon->config, index),
			    service->table_size, report.watched_slots, report.packets, report.bytes,
			    report.dropped);
	for (size_t i = 0; i < service->backend_count; i++)
		add_backend(daemon, index, i, out);
	evbuffer_add_printf(out, "]}");
}

static void add_interfaces(const struct daemon *daemon, struct evbuffer *out)
{
	struct link_info links[CONFIG_MAX_INTERFACES];
	size_t count = links_list(daemon->options.pin_dir, links);

	evbuffer_add_printf(out, "\"interfaces\": [");
	for (size_t i = 0; i < count; i++) {
		evbuffer_add_printf(out, "%s{\"name\": ", i ? ", " : "");
		control_add_text(out, links[i].name);
		evbuffer_add_printf(out, ", \"mode\": \"%s\", \"prog_id\": %u}",
				    config_xdp_mode_names[links[i].mode], links[i].prog_id);
	}
	evbuffer_add_printf(out, "]");
}

static void add_totals(const struct daemon *daemon, struct evbuffer *out)
{
	struct dataplane_totals totals;

	dataplane_totals(daemon->dataplane, &totals);
	evbuffer_add_printf(
		out,
		", \"forwarded\": %" PRIu64 ", \"replied\": %" PRIu64 ", \"passed\": %" PRIu64
		", \"flows\": %" PRIu64 ", \"max_flows\": %" PRIu64
		", \"flow_table_full\": %" PRIu64 ", \"sweeps\": %" PRIu64
		", \"table_builds\": %" PRIu64 ", \"map_bytes\": %" PRIu64 ", \"drops\": {",
		totals.outcomes[LB_FORWARDED],
		totals.outcomes[LB_REPLIED_PING] + totals.outcomes[LB_REPLIED_TOO_BIG],
		totals.outcomes[LB_PASSED], totals.flows, totals.max_flows, totals.flow_table_full,
		totals.sweeps, totals.table_builds, totals.map_bytes);
	for (int drop = LB_FIRST_DROP; drop < LB_OUTCOME_COUNT; drop++)
		evbuffer_add_printf(out, "%s\"%s\": %" PRIu64, drop == LB_FIRST_DROP ? "" : ", ",
				    dataplane_outcome_name(drop), totals.outcomes[drop]);
	evbuffer_add_printf(out, "}");
}

int daemon_status(struct daemon *daemon, const char *service, struct evbuffer *reply,
		  struct error *err)
{
	const struct config *config = daemon->config;
	const struct config_service *only = config_find_service(config, service);

	if (*service && !only)
		return error_set(err, -ENOENT, "no service %s; `ringlb status` lists them",
				 QUOTED(service));
	evbuffer_add_printf(reply, "{\"version\": \"" RINGLB_VERSION "\", ");
	add_interfaces(daemon, reply);
	add_totals(daemon, reply);
	evbuffer_add_printf(reply, ", \"runtime_changes\": %zu, \"withdrawn\": %s",
			    overrides_count(daemon->overrides),
			    announce_withdrawn(daemon->announce) ? "true" : "false");
	if (daemon->fleet) {
		evbuffer_add_printf(reply, ", \"fleet\": ");
		control_add_json(reply, fleet_status(daemon->fleet));
	}
	evbuffer_add_printf(reply, ", \"services\": [");
	for (size_t i = 0; i < config->service_count; i++) {
		if (i && !only)
			evbuffer_add_printf(reply, ", ");
		if (!only || only == &config->services[i])
			add_service(daemon, i, reply);
	}
	evbuffer_add_printf(reply, "]}");
	return 0;
}

void daemon_describe_metrics(void *context, struct metrics_source *out)
{
	const struct daemon *daemon = context;
	json_t *fleet = daemon->fleet ? fleet_status(daemon->fleet) : NULL;

	out->dataplane = daemon->dataplane;
	out->config = daemon->config;
	out->link_count = links_list(daemon->options.pin_dir, out->links);
	health_totals(daemon->health, &out->health);
	out->reloads = daemon->reloads;
	out->reload_failures = daemon->reload_failures;
	out->last_reload_failed = daemon->last_reload_failed;
	out->withdrawn = announce_withdrawn(daemon->announce);
	out->etcd_connected = json_is_true(json_object_get(fleet, "connected"));
	json_decref(fleet);
}
