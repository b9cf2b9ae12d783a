#include "sync/watches.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "ring/ring.h"

enum {
	LEAD_MARGIN_MS = 3000,
	NEWCOMER_MS = 10000,
	GEOMETRY_COHORT = 1,
	UNPLACED = WATCH_COHORTS, /* a watch that has no cohort yet */
};

static uint32_t at_most(uint32_t value, uint32_t limit)
{
	return value < limit ? value : limit;
}

/* Of two that are equally busy, one that has only just had its first packet follows: a router may
 * give a balancer traffic before that has caught up. */
bool watches_leads(const struct message_summary *a, const struct message_summary *b,
		   uint32_t idle_ms)
{
	uint32_t limit = idle_ms + LEAD_MARGIN_MS;
	int64_t fresher = (int64_t)at_most(b->quiet_ms, limit) - at_most(a->quiet_ms, limit);

	if (a->quiet_ms == MESSAGE_NEVER || b->quiet_ms == MESSAGE_NEVER)
		return a->quiet_ms != MESSAGE_NEVER;
	if (llabs(fresher) >= LEAD_MARGIN_MS)
		return fresher > 0;
	return b->used_ms < NEWCOMER_MS && a->used_ms >= b->used_ms + LEAD_MARGIN_MS;
}

static bool same_slots(const struct lb_geometry *a, const struct lb_geometry *b)
{
	return a->size == b->size && a->port_mask == b->port_mask &&
	       !memcmp(&a->key, &b->key, sizeof(a->key));
}

static bool changes_geometry(const struct watch_state *state)
{
	return !same_slots(&state->geometry, &state->base_geometry);
}

/* By base slot. */
static uint16_t default_at(const struct watch_state *state, uint32_t slot)
{
	bool has_base = state->cohorts[slot] && state->bases[slot] != RING_NOBODY;

	return has_base || changes_geometry(state) ? state->bases[slot] : state->owners[slot];
}

static void watch(struct watch_state *state, uint32_t slot, uint16_t base, uint8_t cohort)
{
	state->bases[slot] = base;
	state->cohorts[slot] = cohort;
}

/* Puts the watches that have no cohort into a free one, or else the youngest, which starts again.
 * Returns its bit, or 0 if there were none. */
static uint32_t place_watches(struct watch_state *state)
{
	bool used[UNPLACED + 1] = { false };
	uint8_t cohort = 1;

	for (uint32_t slot = 0; slot < state->base_geometry.size; slot++)
		used[state->cohorts[slot]] = true;
	if (!used[UNPLACED])
		return 0;
	for (uint8_t next = 2; used[cohort] && next < WATCH_COHORTS; next++)
		if (!used[next] || state->age_ms[next] < state->age_ms[cohort])
			cohort = next;
	for (uint32_t slot = 0; slot < state->base_geometry.size; slot++)
		if (state->cohorts[slot] == UNPLACED)
			state->cohorts[slot] = cohort;
	state->age_ms[cohort] = 0;
	return 1U << cohort;
}

/* Watches every slot, with the defaults of `source`. */
static void watch_all(struct watch_state *state, const struct watch_state *source)
{
	for (uint32_t slot = 0; slot < state->base_geometry.size; slot++)
		watch(state, slot, default_at(source, slot), GEOMETRY_COHORT);
}

static uint32_t follow(struct watch_state *state, const struct watch_state *ours,
		       const struct watch_state *theirs)
{
	if (changes_geometry(theirs) || !same_slots(&ours->geometry, &theirs->geometry)) {
		watch_all(state, theirs);
		if (same_slots(&ours->geometry, &theirs->geometry))
			return 0;
		state->age_ms[GEOMETRY_COHORT] = 0;
		return 1U << GEOMETRY_COHORT;
	}
	for (uint32_t slot = 0; slot < state->base_geometry.size; slot++) {
		uint16_t base = default_at(theirs, slot);

		if (theirs->cohorts[slot])
			watch(state, slot, base, theirs->cohorts[slot]);
		else if (base != RING_NOBODY && base != ours->owners[slot])
			watch(state, slot, base, UNPLACED);
		else
			watch(state, slot, RING_NOBODY, 0);
	}
	return place_watches(state);
}

/* Slots cannot be compared. Nothing is needed of us while the peer's bases are by our slots. */
static uint32_t share_across_geometries(struct watch_state *state, const struct watch_state *ours,
					const struct watch_state *theirs, uint32_t settling_ms)
{
	bool same_owners = same_slots(&ours->geometry, &theirs->geometry);

	if (changes_geometry(ours))
		return same_owners ? 0 : 1U << GEOMETRY_COHORT;
	if (same_slots(&ours->geometry, &theirs->base_geometry) ||
	    (same_owners && theirs->age_ms[GEOMETRY_COHORT] >= settling_ms))
		return 0;
	watch_all(state, ours);
	state->age_ms[GEOMETRY_COHORT] = 0;
	return same_owners ? 0 : 1U << GEOMETRY_COHORT;
}

static uint32_t share(struct watch_state *state, const struct watch_state *ours,
		      const struct watch_state *theirs, uint32_t settling_ms)
{
	uint32_t held = 0, started;

	if (changes_geometry(ours) || changes_geometry(theirs) ||
	    !same_slots(&ours->geometry, &theirs->geometry))
		return share_across_geometries(state, ours, theirs, settling_ms);
	for (uint32_t slot = 0; slot < state->base_geometry.size; slot++) {
		uint16_t owner = ours->owners[slot];
		uint8_t cohort = theirs->cohorts[slot];
		bool disputed = owner != theirs->owners[slot];

		if (!ours->cohorts[slot] && owner != RING_NOBODY &&
		    default_at(theirs, slot) != owner &&
		    (disputed || theirs->age_ms[cohort] < settling_ms))
			watch(state, slot, owner, UNPLACED);
		if (disputed && state->cohorts[slot])
			held |= 1U << state->cohorts[slot];
	}
	started = place_watches(state);
	return held & 1U << UNPLACED ? (held & ~(1U << UNPLACED)) | started : held;
}

static bool same_watches(const struct watch_state *a, const struct watch_state *b)
{
	if (!same_slots(&a->base_geometry, &b->base_geometry))
		return false;
	for (uint32_t slot = 0; slot < a->base_geometry.size; slot++)
		if (a->cohorts[slot] != b->cohorts[slot] ||
		    (a->cohorts[slot] && a->bases[slot] != b->bases[slot]))
			return false;
	return true;
}

static int copy_watches(struct watch_state *to, const struct watch_state *from)
{
	size_t size = from->base_geometry.size;

	*to = *from;
	to->owners = NULL;
	to->bases = malloc(size * sizeof(*to->bases));
	to->cohorts = malloc(size);
	if (!to->bases || !to->cohorts) {
		free(to->bases);
		free(to->cohorts);
		return -ENOMEM;
	}
	memcpy(to->bases, from->bases, size * sizeof(*to->bases));
	memcpy(to->cohorts, from->cohorts, size);
	return 0;
}

int watches_plan(enum watch_role role, const struct watch_state *ours,
		 const struct watch_state *theirs, uint32_t settling_ms, struct watch_plan *out)
{
	int result = copy_watches(&out->state, role == WATCHES_FOLLOW ? theirs : ours);

	if (result)
		return result;
	out->held = role == WATCHES_FOLLOW ? follow(&out->state, ours, theirs)
					   : share(&out->state, ours, theirs, settling_ms);
	out->changes = !same_watches(&out->state, ours);
	return 0;
}

void watches_free_plan(struct watch_plan *plan)
{
	free(plan->state.bases);
	free(plan->state.cohorts);
}
