/* Second chance: for each slot its earlier owners, the latest first, and then the next on the
 * ring, which is where a balancer with no history would guess that its flows were. */
#include <errno.h>
#include <string.h>

#include "dataplane/draft/draft.h"

enum {
	FIRST_GUESSES = 2
};

struct hop_list {
	uint16_t *entries;
	uint32_t count, owner;
};

static void append(struct hop_list *list, uint32_t seat, uint32_t flag)
{
	if (seat == list->owner || list->count == GUE_MAX_HOPS)
		return;
	for (uint32_t i = 0; i < list->count; i++)
		if ((list->entries[i] & ~LB_HOP_OWNED) == seat)
			return;
	list->entries[list->count++] = seat | flag;
}

static void append_earlier_owners(const struct draft *draft, uint32_t slot, struct hop_list *list)
{
	uint32_t seat = stored_entry(&draft->old, slot) >> 1;

	/* While a new service gets its first verdicts, an owner has had no flows. */
	if (draft->stays[seat] && (!draft->unused || draft->old.stored->history))
		append(list, seat, LB_HOP_OWNED);
	for (uint32_t i = 0; draft->old.hops && i < GUE_MAX_HOPS; i++) {
		uint32_t entry = draft->old.hops[slot * GUE_MAX_HOPS + i];

		seat = entry & ~LB_HOP_OWNED;
		if (entry & LB_HOP_OWNED && draft->stays[seat])
			append(list, seat, LB_HOP_OWNED);
	}
}

/* The ring leaves out a member of weight 0, which may well have flows from before. */
struct weightless {
	uint16_t seats[GUE_MAX_HOPS - FIRST_GUESSES];
	size_t count;
};

static struct weightless find_weightless(const struct draft *draft)
{
	struct weightless found = { 0 };

	for (size_t i = 0; i < draft->service->backend_count; i++)
		if (draft->alive[i] && !draft->service->backends[i].weight &&
		    found.count < GUE_MAX_HOPS - FIRST_GUESSES)
			found.seats[found.count++] = draft->seat_of[i];
	return found;
}

/* The first live members of the slot's preference list; returns how many. */
static size_t list_guesses(const struct draft *draft, const struct cached_ring *ring, uint32_t slot,
			   uint16_t members[CACHED_PREFERENCES])
{
	const uint16_t *cached = ring->preferences + (size_t)slot * CACHED_PREFERENCES;
	size_t count = 0;

	for (size_t i = 0; i < CACHED_PREFERENCES; i++) {
		if (cached[i] == RING_NOBODY)
			return count;
		members[count] = cached[i];
		count += draft->alive[cached[i]];
	}
	return count > GUE_MAX_HOPS
		       ? count
		       : ring_preference(ring->ring, slot, draft->alive, members, GUE_MAX_HOPS + 1);
}

static void append_guesses(const struct draft *draft, const struct cached_ring *ring, uint32_t slot,
			   const struct weightless *weightless, struct hop_list *list)
{
	uint16_t members[CACHED_PREFERENCES] = { 0 };
	size_t count = list_guesses(draft, ring, slot, members), next = 0;

	while (next < count && list->count < FIRST_GUESSES)
		append(list, draft->seat_of[members[next++]], 0);
	for (size_t i = 0; i < weightless->count; i++)
		append(list, weightless->seats[i], 0);
	while (next < count)
		append(list, draft->seat_of[members[next++]], 0);
}

int draft_hops(struct draft *draft, struct cached_ring *ring)
{
	const struct weightless weightless = find_weightless(draft);
	bool history = draft_keeps_slots(draft), guesses = !draft->desired->history;

	if (guesses && !ring_cache_preferences(ring, draft->head.geometry.size))
		return -ENOMEM;
	memset(draft->hops, 0, stored_hops_size(&draft->head));
	for (uint32_t slot = 0; slot < draft->head.geometry.size; slot++) {
		struct hop_list list = { &draft->hops[(size_t)slot * GUE_MAX_HOPS], 0,
					 draft->owners[slot] };

		if (history)
			append_earlier_owners(draft, slot, &list);
		if (guesses)
			append_guesses(draft, ring, slot, &weightless, &list);
	}
	return 0;
}
