/* Maglev: members take turns, and in its turn each claims the next free slot of its own arithmetic
 * sequence. A member has as many turns as its quota, spread evenly over the rounds. */
#include <errno.h>
#include <stdlib.h>

#include "ring/internal.h"

struct cursor {
	uint32_t slot, skip;
};

static bool is_prime(uint32_t number)
{
	for (uint64_t divisor = 2; divisor * divisor <= number; divisor++)
		if (number % divisor == 0)
			return false;
	return number >= 2;
}

uint32_t ring_next_prime(uint32_t number)
{
	while (!is_prime(number))
		number++;
	return number;
}

/* Fills `turns` with ranks, by a counting sort on the round. The first rank has the most turns. */
static int schedule(const struct ring *ring, const uint32_t *quotas, uint16_t *turns)
{
	uint64_t rounds = quotas[0];
	uint32_t *starts = calloc(rounds + 1, sizeof(*starts));

	if (!starts)
		return -ENOMEM;
	for (uint32_t rank = 0; rank < ring->count; rank++)
		for (uint32_t turn = 0; turn < quotas[rank]; turn++)
			starts[turn * rounds / quotas[rank] + 1]++;
	for (uint32_t round = 1; round < rounds; round++)
		starts[round] += starts[round - 1];
	for (uint32_t rank = 0; rank < ring->count; rank++)
		for (uint32_t turn = 0; turn < quotas[rank]; turn++)
			turns[starts[turn * rounds / quotas[rank]]++] = rank;
	free(starts);
	return 0;
}

static void take_turns(struct ring *ring, const uint16_t *turns, struct cursor *cursors)
{
	uint32_t size = ring->size;

	for (uint32_t rank = 0; rank < ring->count; rank++) {
		cursors[rank].slot = splitmix(ring->members[rank].seed, 0) % size;
		cursors[rank].skip = splitmix(ring->members[rank].seed, 1) % (size - 1) + 1;
	}
	for (uint32_t slot = 0; slot < size; slot++)
		ring->home[slot] = RING_NOBODY;
	for (uint32_t turn = 0; turn < size; turn++) {
		struct cursor *cursor = &cursors[turns[turn]];
		uint32_t slot = cursor->slot;

		while (ring->home[slot] != RING_NOBODY) {
			slot += cursor->skip;
			slot -= slot >= size ? size : 0;
		}
		ring->home[slot] = ring->members[turns[turn]].index;
		cursor->slot = slot;
	}
}

int maglev_build(struct ring *ring, const struct ring_options *options)
{
	uint32_t *quotas = quotas_new(ring);
	uint16_t *turns = calloc(ring->size, sizeof(*turns));
	struct cursor *cursors = calloc(ring->count, sizeof(*cursors));
	int status = quotas && turns && cursors ? schedule(ring, quotas, turns) : -ENOMEM;

	(void)options;
	if (!status)
		take_turns(ring, turns, cursors);
	free(cursors);
	free(turns);
	free(quotas);
	return status;
}
