/* Each slot's owner: the ring's choice, held back for a backend in its slow start. */
#include <string.h>

#include "dataplane/draft/draft.h"

static bool is_ramping(const struct draft *draft)
{
	for (size_t i = 0; i < draft->service->backend_count; i++)
		if (draft->steps[i] < RAMP_STEPS)
			return true;
	return false;
}

/* The slot goes to a ramping backend once that has passed this step. */
static uint32_t step_of(uint32_t slot)
{
	return (lb_mix(slot) >> 32) * RAMP_STEPS >> 32;
}

/* Until its turn a slot stays where it is, and so moves once. If it cannot stay, it waits with the
 * `stand_in`: the member that would have it without those that are ramping. */
static uint32_t hold_back(const struct draft *draft, uint32_t slot, uint32_t member,
			  uint32_t stand_in)
{
	uint32_t present =
		draft_keeps_slots(draft) ? stored_entry(&draft->old, slot) >> 1 : LB_NOBODY;

	if (draft->stays[present] && draft->seats[present].flags & SEAT_USABLE)
		return present;
	return draft->seat_of[stand_in == RING_NOBODY ? member : stand_in];
}

static int find_stand_ins(const struct draft *draft, const struct ring *ring, uint16_t *stand_ins)
{
	bool steady[CONFIG_MAX_BACKENDS];

	for (size_t i = 0; i < draft->service->backend_count; i++)
		steady[i] = draft->usable[i] && draft->steps[i] == RAMP_STEPS;
	return ring_table(ring, steady, stand_ins);
}

/* Turns the owners from members into seats, and counts each seat's slots. */
static void seat_owners(struct draft *draft, const uint16_t *stand_ins)
{
	uint32_t slots[LB_MAX_SEATS], size = draft->head.geometry.size;

	memset(slots, 0, draft->head.seat_count * sizeof(*slots));
	for (uint32_t slot = 0; slot < size; slot++) {
		uint32_t member = draft->owners[slot];
		uint32_t seat = member == RING_NOBODY ? LB_NOBODY : draft->seat_of[member];

		if (stand_ins && seat && draft->steps[member] <= step_of(slot))
			seat = hold_back(draft, slot, member, stand_ins[slot]);
		draft->owners[slot] = seat;
		slots[seat]++;
	}
	for (uint32_t seat = 1; seat < draft->head.seat_count; seat++)
		draft->seats[seat].slots = slots[seat];
}

int draft_owners(struct draft *draft, const struct ring *ring)
{
	uint16_t *stand_ins = is_ramping(draft) ? draft->table : NULL; /* not written yet */
	int result = ring_table(ring, draft->usable, draft->owners);

	if (!result && stand_ins)
		result = find_stand_ins(draft, ring, stand_ins);
	if (!result)
		seat_owners(draft, stand_ins);
	return result;
}
