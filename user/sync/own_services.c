/* Our services as peers are told of them: their members, their use, and digests of their tables. */
#include <stdlib.h>
#include <string.h>
#include <xxhash.h>

#include "lib/clock.h"
#include "sync/state.h"

enum {
	SLOTS_IN_A_TURN = 1 << 21,
	BACKENDS_IN_A_POLL = 2048,
	QUIET_AFTER_MS = 2000,
	TIMER_SLACK_MS = 1000,
	LONG_AGO_MS = 2 * CONFIG_MAX_IDLE_TIMEOUT,
};

struct message_member *own_service_entry(const struct sync *sync, size_t index,
					 struct message_service *out)
{
	const struct config_service *service = &sync->config->services[index];
	struct message_member *members = calloc(service->backend_count + 1, sizeof(*members));

	memset(out, 0, sizeof(*out));
	out->index = index;
	out->member_count = service->backend_count;
	memcpy(out->name, service->name, sizeof(out->name));
	out->listener.address = service->addresses[0];
	out->listener.port = service->ports[0].first;
	out->protocol = service->protocols[PROTOCOL_TCP] ? PROTOCOL_TCP : PROTOCOL_UDP;
	for (size_t i = 0; members && i < service->backend_count; i++) {
		const struct config_backend *backend = &service->backends[i];

		members[i].endpoint = config_backend_endpoint(backend);
		members[i].role = guests_role(sync, service, backend);
		members[i].has_mac = backend->has_mac;
		memcpy(members[i].mac, backend->mac, sizeof(backend->mac));
		members[i].quic_id_size = backend->quic_id_size;
		memcpy(members[i].quic_id, backend->quic_id, backend->quic_id_size);
	}
	return members;
}

static uint64_t entry_digest(const struct sync *sync, size_t index)
{
	struct message_service head;
	struct message_member *members = own_service_entry(sync, index, &head);
	uint64_t digest = XXH3_64bits(&head, sizeof(head));

	if (members)
		digest =
			XXH3_64bits_withSeed(members, head.member_count * sizeof(*members), digest);
	free(members);
	return digest;
}

static uint64_t packets_of(const struct sync *sync, size_t index)
{
	struct service_report report;

	dataplane_service_report(sync->host.dataplane, index, &report);
	return report.packets;
}

/* A service that is new to us may have had packets under an earlier daemon or another name. */
static struct own_service carry_over(const struct sync *sync, size_t index)
{
	const char *name = sync->config->services[index].name;
	struct own_service service = { 0 };

	for (size_t i = 0; i < sync->service_count; i++)
		if (!strcmp(sync->services[(index + i) % sync->service_count].name, name))
			return sync->services[(index + i) % sync->service_count];
	memcpy(service.name, name, sizeof(service.name));
	service.packets = packets_of(sync, index);
	service.used = service.packets;
	service.first_used = service.last_used = clock_now_ms() - LONG_AGO_MS;
	return service;
}

void own_services_follow(struct sync *sync)
{
	size_t count = sync->config->service_count;
	struct own_service *services = calloc(count + 1, sizeof(*services));

	for (size_t i = 0; services && i < count; i++) {
		services[i] = carry_over(sync, i);
		services[i].entry_digest = entry_digest(sync, i);
	}
	free(sync->services);
	sync->services = services;
	sync->service_count = services ? count : 0;
	sync->generation++;
}

static uint64_t fold(uint64_t digest, uint64_t value)
{
	digest = (digest ^ value) * 0x9e3779b97f4a7c15;
	return digest ^ digest >> 32;
}

static uint64_t fold_geometry(uint64_t digest, const struct lb_geometry *geometry)
{
	digest = fold(fold(digest, geometry->key.word[0]), geometry->key.word[1]);
	return fold(fold(digest, geometry->size), geometry->port_mask);
}

/* Backends count by their endpoints, since peers may list them in any order. */
static uint64_t table_digest(const struct config_service *service, const struct watch_state *state)
{
	uint64_t digest = fold_geometry(fold_geometry(0, &state->geometry), &state->base_geometry);
	uint64_t names[CONFIG_MAX_BACKENDS];
	size_t count = service->backend_count;

	for (size_t i = 0; i < count; i++) {
		const struct config_backend *backend = &service->backends[i];

		names[i] = XXH3_64bits_withSeed(backend->address.bytes,
						address_size(&backend->address), backend->port);
	}
	for (uint32_t slot = 0; slot < state->geometry.size; slot++)
		digest = fold(digest, state->owners[slot] < count ? names[state->owners[slot]] : 0);
	for (uint32_t slot = 0; slot < state->base_geometry.size; slot++)
		if (state->cohorts[slot])
			digest = fold(fold(digest, slot * WATCH_COHORTS + state->cohorts[slot]),
				      state->bases[slot] < count ? names[state->bases[slot]] : 0);
	return digest;
}

/* Returns how many slots it has read. */
static size_t digest_service(struct sync *sync, size_t index)
{
	uint64_t version = watch_state_version(sync->host.dataplane, index), digest;
	struct own_service *service = &sync->services[index];
	struct watch_state state;

	if ((service->has_table_digest && version == service->table_version) ||
	    watch_state_export(sync->host.dataplane, index, &state))
		return 0;
	digest = table_digest(&sync->config->services[index], &state);
	watch_state_free(&state);
	service->serial += digest != service->table_digest;
	service->table_digest = digest;
	service->table_version = version;
	service->has_table_digest = true;
	return sync->config->services[index].table_size;
}

bool own_services_digest(struct sync *sync)
{
	size_t slots = 0, index = 0;

	while (index < sync->service_count && slots < SLOTS_IN_A_TURN)
		slots += digest_service(sync, index++);
	return index == sync->service_count;
}

static void poll_use(struct own_service *service, uint64_t packets, int64_t now)
{
	bool was_busy = service->busy;

	if (packets != service->packets) {
		service->first_used = service->used ? service->first_used : now;
		service->last_used = now;
		service->used = true;
	}
	service->packets = packets;
	service->busy = now - service->last_used < QUIET_AFTER_MS;
	service->serial += service->busy != was_busy;
}

/* A timer starts again when the flow table is full, and while its watch is held. */
static void poll_timers(struct sync *sync, size_t index, int64_t now)
{
	struct own_service *service = &sync->services[index];
	uint32_t ages[WATCH_COHORTS], running = watch_state_ages(sync->host.dataplane, index, ages);

	for (size_t cohort = 1; cohort < WATCH_COHORTS; cohort++) {
		int64_t began = running >> cohort & 1 ? now - ages[cohort] : 0;

		if (llabs(began - service->timers[cohort]) > TIMER_SLACK_MS) {
			service->timers[cohort] = began;
			service->serial++;
		}
	}
}

void own_services_poll(struct sync *sync)
{
	int64_t now = clock_now_ms();
	size_t backends = 0;

	for (size_t i = 0; i < sync->service_count && backends < BACKENDS_IN_A_POLL; i++) {
		size_t index = sync->next_polled++ % sync->service_count;

		poll_use(&sync->services[index], packets_of(sync, index), now);
		poll_timers(sync, index, now);
		backends += sync->config->services[index].backend_count;
	}
}

static uint32_t age_of(int64_t time, int64_t now)
{
	return now - time < LONG_AGO_MS ? now - time : LONG_AGO_MS;
}

void own_service_summary(const struct sync *sync, size_t index, struct message_summary *out)
{
	const struct own_service *service = &sync->services[index];
	uint32_t running = watch_state_ages(sync->host.dataplane, index, out->ages_ms);
	int64_t now = clock_now_ms();

	out->service = index;
	out->digest = service->table_digest;
	out->quiet_ms = out->used_ms = MESSAGE_NEVER;
	if (service->used) {
		out->quiet_ms = service->busy ? 0 : age_of(service->last_used, now);
		out->used_ms = age_of(service->first_used, now);
	}
	for (size_t cohort = 0; cohort < WATCH_COHORTS; cohort++)
		if (!(running >> cohort & 1))
			out->ages_ms[cohort] = MESSAGE_NEVER;
}
