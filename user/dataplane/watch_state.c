#include "dataplane/watch_state.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "dataplane/state.h"

enum {
	NANOSECONDS_IN_MS = 1000000
};

static uint16_t member_at(const struct service_view *view, uint32_t seat)
{
	return seat && seat < view->head->seat_count && view->seats[seat].use == SEAT_MEMBER
		       ? stored_extra(view, seat).member
		       : RING_NOBODY;
}

int watch_state_export(const struct dataplane *dp, size_t service, struct watch_state *out)
{
	struct service_view view = dataplane_view(dp, service);
	uint32_t slots = view.head->base_geometry.size;

	*out = (struct watch_state){
		.geometry = view.head->geometry,
		.base_geometry = view.head->base_geometry,
		.owners = malloc(view.head->geometry.size * sizeof(*out->owners)),
		.bases = malloc(slots * sizeof(*out->bases)),
		.cohorts = malloc(slots),
	};
	if (!out->owners || !out->bases || !out->cohorts) {
		watch_state_free(out);
		return -ENOMEM;
	}
	dataplane_table(dp, service, out->owners);
	for (uint32_t slot = 0; slot < slots; slot++) {
		uint32_t watch = view.base ? view.base[slot] : 0;

		out->bases[slot] = member_at(&view, watch >> LB_COHORT_BITS);
		out->cohorts[slot] = watch & LB_COHORT_MASK;
	}
	watch_state_ages(dp, service, out->age_ms);
	return 0;
}

void watch_state_free(struct watch_state *state)
{
	free(state->owners);
	free(state->bases);
	free(state->cohorts);
	*state = (struct watch_state){ 0 };
}

uint64_t watch_state_version(const struct dataplane *dp, size_t service)
{
	return dp->sweep.services[dp->services[service].id].version;
}

static uint32_t timer_of(const uint64_t *timers, uint32_t cohort)
{
	return cohort == 1 && timers[TIMER_GEOMETRY] ? TIMER_GEOMETRY : cohort;
}

uint32_t watch_state_ages(const struct dataplane *dp, size_t service,
			  uint32_t age_ms[WATCH_COHORTS])
{
	struct service_view view = dataplane_view(dp, service);
	const uint64_t *timers = view.stored->timers;
	uint64_t now = dataplane_now(dp);
	uint32_t running = 0;

	memset(age_ms, 0, WATCH_COHORTS * sizeof(*age_ms));
	for (uint32_t cohort = 1; view.base && cohort < WATCH_COHORTS; cohort++) {
		uint64_t started = timers[timer_of(timers, cohort)];

		running |= (started != 0) << cohort;
		if (started && started < now)
			age_ms[cohort] = (now - started) / NANOSECONDS_IN_MS;
	}
	return running;
}

/* Never 0, which would stop the timer. */
static uint64_t time_before(const struct dataplane *dp, uint32_t age_ms)
{
	uint64_t now = dataplane_now(dp), age = (uint64_t)age_ms * NANOSECONDS_IN_MS;

	return age < now ? now - age : 1;
}

void watch_state_set_age(struct dataplane *dp, size_t service, uint32_t cohort, uint32_t age_ms)
{
	struct stored_service *stored = dataplane_view(dp, service).stored;
	uint32_t timer = timer_of(stored->timers, cohort);
	uint64_t ends = time_before(dp, age_ms) + stored_lifetime(stored);

	if (!cohort || cohort >= WATCH_COHORTS || !stored->timers[timer])
		return;
	stored->timers[timer] = time_before(dp, age_ms);
	if (timer == TIMER_GEOMETRY && (!dp->due || ends < dp->due))
		dp->due = ends;
}

/* Our own change of geometry runs its course, since records may still name the old one's slots. */
static void take_geometry(const struct service_view *view, struct peer_watches *peer, uint64_t now)
{
	uint64_t started = view->stored->timers[TIMER_GEOMETRY];

	if (!started && geometry_equal(&peer->base_geometry, &view->head->geometry))
		return;
	for (uint32_t cohort = 1; cohort < WATCH_COHORTS; cohort++) {
		if (peer->timers[cohort] > started)
			started = peer->timers[cohort];
		peer->timers[cohort] = 0;
	}
	peer->timers[TIMER_GEOMETRY] = started ?: now;
}

static void take_bases(const struct dataplane *dp, const struct live_service *live,
		       const struct watch_state *state, struct peer_watches *peer)
{
	uint32_t cohorts = 0;

	for (uint32_t slot = 0; slot < state->base_geometry.size; slot++) {
		uint32_t cohort = state->cohorts[slot] & LB_COHORT_MASK, base = state->bases[slot];
		uint32_t seat = base < live->member_count ? live->seat_of[base] : LB_NOBODY;

		peer->base[slot] = cohort ? seat << LB_COHORT_BITS | cohort : 0;
		cohorts |= 1 << cohort;
	}
	for (uint32_t cohort = 1; cohort < WATCH_COHORTS; cohort++)
		if (cohorts >> cohort & 1)
			peer->timers[cohort] = time_before(dp, state->age_ms[cohort]);
}

int watch_state_import(struct dataplane *dp, size_t service, const struct watch_state *state)
{
	struct swept_service *swept = &dp->sweep.services[dp->services[service].id];
	struct service_view view = dataplane_view(dp, service);
	uint32_t slots = state->base_geometry.size;
	struct peer_watches *peer;

	if (!stored_uses_bases(view.stored) || !slots || slots > CONFIG_MAX_TABLE_SIZE)
		return 0;
	peer = calloc(1, sizeof(*peer) + slots * sizeof(*peer->base));
	if (!peer)
		return -ENOMEM;
	peer->base_geometry = state->base_geometry;
	take_bases(dp, &dp->services[service], state, peer);
	take_geometry(&view, peer, dataplane_now(dp));
	free(swept->peer);
	swept->peer = peer;
	view.stored->has_peers = true;
	dp->due = dataplane_now(dp);
	return 0;
}
