/* One service in the page's document, with a screenful of its backends. */
#include <stdlib.h>

#include "daemon/page/page.h"

enum {
	BACKENDS_IN_LIST = 12, /* of a service among others */
	BACKENDS_ALONE = 100,
	RING_SAMPLES = 120,
	MOST_LISTED = 4, /* addresses, and ranges of ports */
};

/* Which of a service's backends are shown. */
struct sieve {
	const struct config_service *service;
	const char *search;
	bool trouble;
};

static json_t *describe_backend(const struct snapshot_service *service, size_t index)
{
	const struct snapshot_backend *backend = &service->backends[index];
	const struct snapshot_diagnosis *diagnosis = &backend->diagnosis;
	const struct backend_report *report = &backend->report;

	return json_pack(
		"{s:I,s:s,s:o,s:s,s:b,s:b,s:i,s:o,s:o,s:I,s:I,s:I,s:I,s:I,s:I,s:o*}", "index",
		(json_int_t)index, "address", ENDPOINT_TEXT(&backend->address, backend->port),
		"name", control_text(backend->name), "state", dataplane_state_name(report->state),
		"backup", backend->backup, "guest", backend->guest, "weight", backend->weight,
		"reason", control_text(diagnosis->reason), "next_hop_problem",
		control_text(diagnosis->next_hop_problem), "since", (json_int_t)diagnosis->since,
		"slots", (json_int_t)report->slots, "flows", (json_int_t)report->flows, "packets",
		(json_int_t)report->packets, "bytes", (json_int_t)report->bytes, "connections",
		(json_int_t)report->opened, "drain",
		backend->outlook ? snapshot_describe_drain(backend->outlook) : NULL);
}

static bool is_troubled(const struct snapshot_backend *backend)
{
	return backend->report.state != BACKEND_UP || *backend->diagnosis.next_hop_problem;
}

/* Those of the backends that pass the sieve, the troubled ones first. Returns how many. */
static size_t sift(const struct sieve *sieve, const struct snapshot_service *service,
		   uint16_t *order)
{
	size_t count = 0;

	for (int troubled = true; troubled >= (int)sieve->trouble; troubled--)
		for (size_t i = 0; i < service->backend_count; i++)
			if (is_troubled(&service->backends[i]) == troubled &&
			    page_finds_backend(sieve->search, &sieve->service->backends[i]))
				order[count++] = i;
	return count;
}

static void add_backends(json_t *out, const struct daemon *daemon, const struct page_query *query,
			 const struct snapshot_service *service)
{
	const struct config_service *settings = &daemon->config->services[service->index];
	bool alone = *query->service, found = !alone && page_finds_service(query->search, settings);
	const struct sieve sieve = { settings, found ? "" : query->search, query->trouble };
	size_t size = alone ? BACKENDS_ALONE : BACKENDS_IN_LIST, count, page;
	uint16_t order[RING_MAX_MEMBERS];
	json_t *backends = json_array();

	count = sift(&sieve, service, order);
	page = alone ? page_clamp(query->page, count, size) : 0;
	for (size_t i = page * size; i < count && i < (page + 1) * size; i++)
		json_array_append_new(backends, describe_backend(service, order[i]));
	json_object_update_new(out, json_pack("{s:o,s:I,s:I,s:I}", "backends", backends, "matches",
					      (json_int_t)count, "page", (json_int_t)page,
					      "page_size", (json_int_t)size));
}

/* The owners of evenly spaced slots, as indexes of backends; -1 for nobody. */
static json_t *sample_ring(const struct daemon *daemon, const struct snapshot_service *service)
{
	uint64_t size = service->table_size, samples = size < RING_SAMPLES ? size : RING_SAMPLES;
	uint16_t *table = malloc(size * sizeof(*table));
	json_t *ring = json_array();

	if (table)
		dataplane_table(daemon->dataplane, service->index, table);
	for (uint64_t i = 0; table && i < samples; i++) {
		uint16_t owner = table[i * size / samples];

		json_array_append_new(ring, json_integer(owner == RING_NOBODY ? -1 : owner));
	}
	free(table);
	return ring;
}

static json_t *describe_matches(const struct snapshot_service *service)
{
	json_t *addresses = json_array(), *ports = json_array();

	for (size_t i = 0; i < service->address_count && i < MOST_LISTED; i++)
		json_array_append_new(addresses, json_string(ADDRESS_TEXT(&service->addresses[i])));
	for (size_t i = 0; i < service->port_count && i < MOST_LISTED; i++)
		json_array_append_new(
			ports, json_pack("[i,i]", service->ports[i].first, service->ports[i].last));
	return json_pack("{s:o,s:I,s:o,s:I,s:b,s:b}", "addresses", addresses, "address_count",
			 (json_int_t)service->address_count, "ports", ports, "port_count",
			 (json_int_t)service->port_count, "tcp", service->protocols[PROTOCOL_TCP],
			 "udp", service->protocols[PROTOCOL_UDP]);
}

static json_t *describe_traffic(const struct snapshot_service *service)
{
	const struct service_report *report = &service->report;
	uint64_t opened = 0, returned = 0;

	for (size_t i = 0; i < service->backend_count; i++) {
		opened += service->backends[i].report.opened;
		returned += service->backends[i].report.returned_bytes;
	}
	return json_pack("{s:I,s:I,s:I,s:I,s:I}", "packets", (json_int_t)report->packets, "bytes",
			 (json_int_t)report->bytes, "dropped", (json_int_t)report->dropped,
			 "connections", (json_int_t)opened, "reply_bytes", (json_int_t)returned);
}

json_t *page_describe_service(const struct daemon *daemon, const struct page_query *query,
			      const struct snapshot_service *service)
{
	json_t *out = json_pack(
		"{s:o,s:s,s:b,s:b,s:I,s:I,s:I,s:I,s:I,s:I,s:o}", "name",
		control_text(service->name), "forward", forward_mode(service->forward)->name,
		"recording", service->recording, "translates", service->translates, "size",
		(json_int_t)service->table_size, "backend_count",
		(json_int_t)service->backend_count, "active", (json_int_t)service->active,
		"healthy", (json_int_t)service->healthy, "watched_slots",
		(json_int_t)service->report.watched_slots, "watch_left_ms",
		(json_int_t)service->watch_left_ms, "ring", sample_ring(daemon, service));

	json_object_update_new(out, describe_matches(service));
	json_object_update_new(out, describe_traffic(service));
	add_backends(out, daemon, query, service);
	return out;
}
