/* Preference lists: the home owner, then the other members by their arrival at the slot. */
#include "ring/internal.h"

/* Bounds the stack; a longer list is collected in several passes. */
enum {
	PASS_LENGTH = 256
};

void shortlist_insert(struct shortlist *list, const struct arrival *arrival)
{
	size_t at;

	if (list->after && !arrives_before(list->after, arrival))
		return;
	at = list->count < list->most ? list->count++ : list->most - 1;
	for (; at && arrives_before(arrival, &list->entries[at - 1]); at--)
		list->entries[at] = list->entries[at - 1];
	list->entries[at] = *arrival;
	if (list->count == list->most)
		list->last = list->entries[list->most - 1];
}

static void collect(const struct ring *ring, uint32_t slot, struct shortlist *list)
{
	list->count = 0;
	list->last = (struct arrival){ .time = NEVER, .weight = 1 };
	ring->algorithm->arrivals(ring, slot, list);
}

uint16_t ring_first_arrival(const struct ring *ring, uint32_t slot, const bool *usable)
{
	struct arrival first = { 0 };
	struct shortlist list = {
		.usable = usable, .excluded = RING_NOBODY, .entries = &first, .most = 1
	};

	collect(ring, slot, &list);
	return ring->members[first.rank].index;
}

size_t ring_preference(const struct ring *ring, uint32_t slot, const bool *usable, uint16_t *list,
		       size_t most)
{
	struct arrival entries[PASS_LENGTH], after;
	struct shortlist next = { .usable = usable,
				  .excluded = ring->home[slot],
				  .entries = entries };
	size_t count = 0;

	if (!ring->count || !most)
		return 0;
	if (!usable || usable[ring->home[slot]])
		list[count++] = ring->home[slot];
	while (count < most) {
		next.most = most - count < PASS_LENGTH ? most - count : PASS_LENGTH;
		collect(ring, slot, &next);
		for (size_t i = 0; i < next.count; i++)
			list[count++] = ring->members[entries[i].rank].index;
		if (next.count < next.most)
			break;
		after = next.last;
		next.after = &after;
	}
	if (ring->backups)
		count += ring_preference(ring->backups, slot, usable, list + count, most - count);
	return count;
}
