/* Each slot's owner: the ring's choice, held back for a backend in its slow start. */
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

int draft_owners(struct draft *draft, const struct ring *ring)
{
	uint16_t *owners = draft->owners, *stand_ins = draft->table; /* not written yet */
	int result = ring_table(ring, draft->usable, owners);
	uint32_t size = draft->head.geometry.size;
	bool ramping = is_ramping(draft);

	if (!result && ramping)
		result = find_stand_ins(draft, ring, stand_ins);
	if (result)
		return result;
	for (uint32_t seat = 0; seat < draft->head.seat_count; seat++)
		draft->seats[seat].slots = 0;
	for (uint32_t slot = 0; slot < size; slot++) {
		uint32_t member = owners[slot], seat;

		if (member == RING_NOBODY)
			seat = LB_NOBODY;
		else if (ramping && draft->steps[member] <= step_of(slot))
			seat = hold_back(draft, slot, member, stand_ins[slot]);
		else
			seat = draft->seat_of[member];
		owners[slot] = seat;
		draft->seats[seat].slots++;
	}
	draft->seats[LB_NOBODY].slots = 0;
	return 0;
}
