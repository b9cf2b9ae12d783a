/* Weighted rendezvous hashing: every member draws an exponential time for every slot. */
#include "ring/internal.h"

enum {
	DRAW_BITS = 22
};

void rendezvous_arrivals(const struct ring *ring, uint32_t slot, struct shortlist *list)
{
	for (uint32_t rank = 0; rank < ring->count; rank++) {
		uint64_t draw = splitmix(ring->members[rank].seed, slot) >> (64 - DRAW_BITS);

		/* The time is no less than this, which spares most members the logarithm. */
		if (shortlist_in_reach(list, draw << (LOG_BITS - DRAW_BITS),
				       ring->members[rank].weight))
			shortlist_offer(list, ring, rank,
					(DRAW_BITS << LOG_BITS) -
						fixed_log2((1 << DRAW_BITS) - draw));
	}
}

int rendezvous_build(struct ring *ring, const struct ring_options *options)
{
	(void)options;
	for (uint32_t slot = 0; slot < ring->size; slot++)
		ring->home[slot] = ring_first_arrival(ring, slot, NULL);
	return 0;
}
