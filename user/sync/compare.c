/* Compares each service's table with each peer's, by digest while they are equal. A peer's table
 * is never kept: it is asked for again when either side's has changed. */
#include <stdlib.h>

#include "lib/clock.h"
#include "ring/ring.h"
#include "sync/state.h"

_Static_assert((int)WATCH_COHORTS == MESSAGE_TIMERS && (int)RING_NOBODY == MESSAGE_NOBODY,
	       "peers exchange these");

enum {
	SETTLING_MARGIN_MS = 3000
};

static bool keeps_watches(const struct config_service *service)
{
	for (int protocol = 0; protocol < PROTOCOL_COUNT; protocol++)
		if (service->protocols[protocol] &&
		    service->tracking[protocol] == TRACKING_ON_CHANGE)
			return !forward_mode(service->forward)->translates_destination;
	return false;
}

/* A watch lasts a little longer than this. */
static uint32_t longest_idle(const struct config_service *service)
{
	uint32_t longest = 0;

	for (int protocol = 0; protocol < PROTOCOL_COUNT; protocol++)
		if (service->protocols[protocol] && service->idle_timeout[protocol] > longest)
			longest = service->idle_timeout[protocol];
	return longest;
}

static uint32_t settling_age(const struct config_service *service)
{
	uint32_t idle = longest_idle(service);

	return idle > 2 * SETTLING_MARGIN_MS ? idle - SETTLING_MARGIN_MS : idle / 2;
}

static uint32_t older(uint32_t age, int64_t by)
{
	if (age == MESSAGE_NEVER)
		return age;
	return age + by < MESSAGE_NEVER ? age + by : MESSAGE_NEVER - 1;
}

static struct message_summary summary_now(const struct peer_service *service)
{
	struct message_summary summary = service->summary;
	int64_t passed = clock_now_ms() - service->summary_time;

	summary.quiet_ms = summary.quiet_ms ? older(summary.quiet_ms, passed) : 0;
	summary.used_ms = older(summary.used_ms, passed);
	for (size_t i = 0; i < MESSAGE_TIMERS; i++)
		summary.ages_ms[i] = older(summary.ages_ms[i], passed);
	return summary;
}

/* NULL unless both sides have the service, and its watches matter. */
static struct peer_service *comparable(struct peer *peer, size_t index)
{
	struct peer_service *service = peer_service_at(peer, index);

	return service && service->summary_time && service->own >= 0 &&
			       keeps_watches(&peer->sync->config->services[service->own])
		       ? service
		       : NULL;
}

/* For each of our services, the peer's that it should follow, or NULL. */
static void find_leaders(struct sync *sync, const struct peer_service **leaders)
{
	for (size_t i = 0; i < sync->service_count; i++)
		leaders[i] = NULL;
	FOR_EACH_PEER(peer, sync)
		for (size_t i = 0; i < peer->in.directory.service_count; i++) {
			const struct peer_service *service = comparable(peer, i);
			struct message_summary theirs, best;

			if (!service)
				continue;
			theirs = summary_now(service);
			if (leaders[service->own])
				best = summary_now(leaders[service->own]);
			else
				own_service_summary(sync, service->own, &best);
			if (watches_leads(&theirs, &best,
					  longest_idle(&sync->config->services[service->own])))
				leaders[service->own] = service;
		}
}

static enum watch_role role_towards(const struct sync *sync, const struct peer_service *service,
				    const struct peer_service *leader)
{
	struct message_summary ours, theirs = summary_now(service);

	if (leader)
		return leader == service ? WATCHES_FOLLOW : WATCHES_IGNORE;
	own_service_summary(sync, service->own, &ours);
	return theirs.quiet_ms == MESSAGE_NEVER ||
			       watches_leads(&ours, &theirs,
					     longest_idle(&sync->config->services[service->own]))
		       ? WATCHES_IGNORE
		       : WATCHES_SHARE;
}

/* What changes while a table is awaited is noticed after it has come. */
static void compare_service(struct peer *peer, struct peer_service *service, enum watch_role role)
{
	struct comparison now = { role, peer->sync->services[service->own].table_digest,
				  service->summary.digest };

	if (service->asked) {
		service->compared.role = role;
		return;
	}
	if (role == WATCHES_IGNORE || now.ours == now.theirs) {
		service->held = 0;
	} else if (role != service->compared.role || now.ours != service->compared.ours ||
		   now.theirs != service->compared.theirs) {
		message_write_want_table(channel_output(peer->in.channel), service->head.index);
		service->asked = true;
	}
	service->compared = now;
}

void compare_tables(struct sync *sync)
{
	const struct peer_service *leaders[CONFIG_MAX_SERVICES];

	find_leaders(sync, leaders);
	FOR_EACH_PEER(peer, sync)
		for (size_t i = 0; i < peer->in.directory.service_count; i++) {
			struct peer_service *service = comparable(peer, i);

			if (!service)
				continue;
			compare_service(peer, service,
					role_towards(sync, service, leaders[service->own]));
		}
}

/* Turns the peer's members into our backends. NULL without memory. */
static uint16_t *translate(const struct peer_service *service, const uint8_t *members, size_t count)
{
	uint16_t *backends = calloc(count, sizeof(*backends));

	for (size_t slot = 0; backends && slot < count; slot++) {
		uint16_t member = message_u16_at(members, slot);

		backends[slot] = member < service->head.member_count ? service->backends[member]
								     : RING_NOBODY;
	}
	return backends;
}

static void adopt(struct sync *sync, struct peer_service *service, const struct watch_state *theirs)
{
	struct dataplane *dataplane = sync->host.dataplane;
	struct watch_state ours;
	struct watch_plan plan;

	if (watch_state_export(dataplane, service->own, &ours))
		return;
	if (!watches_plan(service->compared.role, &ours, theirs,
			  settling_age(&sync->config->services[service->own]), &plan)) {
		service->held = plan.held;
		if (plan.changes && !watch_state_import(dataplane, service->own, &plan.state))
			sync->refresh_due = true;
		watches_free_plan(&plan);
	}
	watch_state_free(&ours);
}

static void take_table(struct sync *sync, struct peer_service *service,
		       const struct message_table *table)
{
	struct message_summary summary = summary_now(service);
	struct watch_state theirs = {
		.geometry = table->geometry,
		.base_geometry = table->base_geometry,
		.owners = translate(service, table->owners, table->geometry.size),
		.bases = translate(service, table->bases, table->base_geometry.size),
		.cohorts = (uint8_t *)table->cohorts,
	};
	uint32_t limit = longest_idle(&sync->config->services[service->own]);

	for (size_t i = 1; i < WATCH_COHORTS; i++)
		if (summary.ages_ms[i] != MESSAGE_NEVER)
			theirs.age_ms[i] = summary.ages_ms[i] < limit ? summary.ages_ms[i] : limit;
	if (theirs.owners && theirs.bases)
		adopt(sync, service, &theirs);
	free(theirs.owners);
	free(theirs.bases);
}

bool compare_take_table(struct peer *peer, struct message *body)
{
	struct peer_service *service;
	struct message_table table;

	if (!message_read_table(body, &table))
		return false;
	service = peer_service_at(peer, table.service);
	if (!service || !service->asked)
		return true;
	service->asked = false;
	if (comparable(peer, table.service) && service->compared.role != WATCHES_IGNORE)
		take_table(peer->sync, service, &table);
	return true;
}

/* A follower's watch has the leader's age, short of its end: it settles when the leader's has. */
static void hold_service(struct sync *sync, const struct peer_service *service)
{
	uint32_t ages[WATCH_COHORTS], limit = settling_age(&sync->config->services[service->own]);
	uint32_t running = watch_state_ages(sync->host.dataplane, service->own, ages);
	bool mirrors = service->compared.role == WATCHES_FOLLOW && !service->asked;
	struct message_summary theirs = summary_now(service);

	for (uint32_t cohort = 1; cohort < WATCH_COHORTS; cohort++) {
		uint32_t age = service->held >> cohort & 1 ? 0
			       : mirrors                   ? theirs.ages_ms[cohort]
							   : MESSAGE_NEVER;

		if (running >> cohort & 1 && age != MESSAGE_NEVER)
			watch_state_set_age(sync->host.dataplane, service->own, cohort,
					    age < limit ? age : limit);
	}
}

void compare_hold_watches(struct sync *sync)
{
	FOR_EACH_PEER(peer, sync)
		for (size_t i = 0; i < peer->in.directory.service_count; i++) {
			const struct peer_service *service = comparable(peer, i);

			if (service && service->compared.role != WATCHES_IGNORE)
				hold_service(sync, service);
		}
}
