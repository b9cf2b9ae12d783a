#include "daemon/snapshot.h"

#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "control/control.h"

struct taking {
	struct snapshot *snapshot;
	const struct snapshot_source *source;
	bool failed;
};

static const void *keep(struct taking *taking, const void *bytes, size_t size)
{
	const void *copy = size ? pool_copy(&taking->snapshot->pool, bytes, size) : NULL;

	taking->failed |= size && !copy;
	return copy;
}

static const char *keep_text(struct taking *taking, const char *text)
{
	return text && *text ? keep(taking, text, strlen(text) + 1) : "";
}

static size_t count_backends(const struct config *config)
{
	size_t count = 0;

	for (size_t i = 0; i < config->service_count; i++)
		count += config->services[i].backend_count;
	return count;
}

size_t snapshot_size(const struct config *config)
{
	return sizeof(struct snapshot) + config->service_count * sizeof(struct snapshot_service) +
	       count_backends(config) * sizeof(struct snapshot_backend);
}

static void take_details(struct taking *taking, size_t service, size_t index,
			 struct snapshot_backend *row)
{
	const struct snapshot_source *source = taking->source;
	char text[SNAPSHOT_TEXT_SIZE];
	struct drain_outlook outlook;

	if (row->report.state == BACKEND_DRAINING) {
		flow_drain_outlook(source->dataplane, service, index, &outlook);
		row->outlook = keep(taking, &outlook, sizeof(outlook));
	}
	row->name = keep_text(taking, source->config->services[service].backends[index].name);
	if (source->diagnose)
		source->diagnose(source->context, service, index, &row->diagnosis, text);
	row->diagnosis.reason = keep_text(taking, row->diagnosis.reason);
	row->diagnosis.next_hop_problem = keep_text(taking, row->diagnosis.next_hop_problem);
}

static void take_backend(struct taking *taking, struct snapshot_service *service, size_t index,
			 enum snapshot_depth depth)
{
	const struct config_backend *backend =
		&taking->source->config->services[service->index].backends[index];
	struct snapshot *snapshot = taking->snapshot;
	struct snapshot_backend row = { .address = backend->address,
					.drain = backend->drain,
					.backup = backend->backup,
					.guest = backend->guest,
					.port = backend->port,
					.weight = backend->weight,
					.service = service - snapshot->services,
					.name = "",
					.diagnosis = { "", "", 0 } };

	dataplane_backend_report(taking->source->dataplane, service->index, index, &row.report);
	if (service->translates)
		nat_backend_report(taking->source->dataplane, service->index, index, &row.nat);
	service->active += row.report.slots != 0;
	service->healthy += row.report.healthy && !backend->guest;
	service->draining += backend->drain;
	if (depth >= SNAPSHOT_DETAILS)
		take_details(taking, service->index, index, &row);
	if (depth >= SNAPSHOT_BACKENDS)
		snapshot->backends[snapshot->backend_count++] = row;
}

static bool is_recording(const struct config_service *service, const struct service_report *report)
{
	for (int protocol = PROTOCOL_TCP; protocol <= PROTOCOL_UDP; protocol++)
		if (service->protocols[protocol] && service->tracking[protocol] == TRACKING_ALWAYS)
			return true;
	return report->watched_slots;
}

static struct snapshot_service copy_settings(struct taking *taking,
					     const struct config_service *service)
{
	return (struct snapshot_service){
		.name = keep_text(taking, service->name),
		.digest = "",
		.addresses = keep(taking, service->addresses,
				  service->address_count * sizeof(*service->addresses)),
		.ports =
			keep(taking, service->ports, service->port_count * sizeof(*service->ports)),
		.address_count = service->address_count,
		.port_count = service->port_count,
		.protocols = { service->protocols[PROTOCOL_TCP], service->protocols[PROTOCOL_UDP] },
		.forward = service->forward,
		.translates = forward_mode(service->forward)->translates_destination,
		.table_size = service->table_size,
		.persistence = service->persistence,
		.backend_count = service->backend_count,
	};
}

static void take_service(struct taking *taking, size_t index, enum snapshot_depth depth)
{
	const struct snapshot_source *source = taking->source;
	const struct config_service *service = &source->config->services[index];
	struct snapshot *snapshot = taking->snapshot;
	struct snapshot_service *row = &snapshot->services[snapshot->service_count++];

	*row = copy_settings(taking, service);
	row->index = index;
	dataplane_service_report(source->dataplane, index, &row->report);
	row->recording = row->translates || is_recording(service, &row->report);
	row->watch_left_ms = flow_watch_left_ms(source->dataplane, index);
	if (depth >= SNAPSHOT_BACKENDS)
		row->backends = snapshot->backends + snapshot->backend_count;
	if (depth >= SNAPSHOT_DETAILS)
		row->digest = keep_text(taking,
					dataplane_digest(source->dataplane, source->config, index));
	for (size_t i = 0; i < service->backend_count; i++)
		take_backend(taking, row, i, depth);
}

/* There is room for every row. Memory that a narrow scope leaves untouched costs nothing. */
static struct snapshot *snapshot_new(const struct config *config)
{
	struct snapshot *snapshot = calloc(1, sizeof(*snapshot));

	if (!snapshot)
		return NULL;
	snapshot->services = malloc((config->service_count + 1) * sizeof(*snapshot->services));
	snapshot->backends = malloc((count_backends(config) + 1) * sizeof(*snapshot->backends));
	snapshot->sections = json_object();
	snapshot->metrics = evbuffer_new();
	if (snapshot->services && snapshot->backends && snapshot->sections && snapshot->metrics)
		return snapshot;
	snapshot_free(snapshot);
	return NULL;
}

struct snapshot *snapshot_take(const struct snapshot_source *source,
			       const struct snapshot_scope *scope)
{
	const struct config *config = source->config;
	struct snapshot *snapshot = snapshot_new(config);
	struct taking taking = { snapshot, source, false };

	if (!snapshot)
		return NULL;
	memcpy(snapshot->links, source->links, sizeof(snapshot->links));
	snapshot->link_count = source->link_count;
	snapshot->withdrawn = source->withdrawn;
	snapshot->unready = keep_text(&taking, snapshot_unready(source));
	dataplane_totals(source->dataplane, &snapshot->totals);
	for (size_t i = 0; i < config->service_count; i++) {
		enum snapshot_depth depth =
			scope->choose ? scope->choose(scope->context, &config->services[i])
				      : scope->depth;

		if (depth != SNAPSHOT_SKIP)
			take_service(&taking, i, depth);
	}
	if (taking.failed) {
		snapshot_free(snapshot);
		return NULL;
	}
	if (source->report)
		source->report(source->context, snapshot);
	return snapshot;
}

void snapshot_free(struct snapshot *snapshot)
{
	if (!snapshot)
		return;
	pool_free(&snapshot->pool);
	if (snapshot->metrics)
		evbuffer_free(snapshot->metrics);
	json_decref(snapshot->sections);
	free(snapshot->backends);
	free(snapshot->services);
	free(snapshot);
}

void snapshot_add_section(struct snapshot *snapshot, const char *key, json_t *value)
{
	json_object_set_new(snapshot->sections, key, value);
}

void snapshot_warn(struct snapshot *snapshot, const char *format, ...)
{
	char text[sizeof(struct error) + 256];
	va_list args;

	va_start(args, format);
	vsnprintf(text, sizeof(text), format, args);
	va_end(args);
	if (!json_object_get(snapshot->sections, "warnings"))
		snapshot_add_section(snapshot, "warnings", json_array());
	json_array_append_new(json_object_get(snapshot->sections, "warnings"), control_text(text));
}

json_t *snapshot_describe_drain(const struct drain_outlook *outlook)
{
	static const char *const names[] = {
		[DRAIN_TAKES_FLOWS] = "table", [DRAIN_COUNTING] = "count",
		[DRAIN_OPEN_FLOWS] = "flows",  [DRAIN_CLIENTS] = "clients",
		[DRAIN_WATCH] = "watch",       [DRAIN_UNRECORDED] = "unrecorded",
		[DRAIN_EMPTY] = "nothing",
	};

	return json_pack("{ss sI sI sI}", "waits_for", names[outlook->wait], "flows",
			 (json_int_t)outlook->flows, "clients", (json_int_t)outlook->clients,
			 "left", (json_int_t)(outlook->left_ms + 999) / 1000);
}

static bool takes_new_flows(const struct snapshot_source *source)
{
	struct backend_report backend;

	for (size_t s = 0; s < source->config->service_count; s++)
		for (size_t b = 0; b < source->config->services[s].backend_count; b++) {
			dataplane_backend_report(source->dataplane, s, b, &backend);
			if (backend.slots)
				return true;
		}
	return false;
}

const char *snapshot_unready(const struct snapshot_source *source)
{
	if (!source->link_count)
		return "no interface is attached";
	if (source->withdrawn)
		return "withdrawn";
	if (source->unready)
		return source->unready;
	return takes_new_flows(source) ? NULL : "no service has a backend for new flows";
}
