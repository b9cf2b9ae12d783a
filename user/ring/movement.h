/* The difference between two tables of one size whose owners are numbered alike. */
#pragma once

#include "ring/ring.h"

struct ring_side {
	const uint16_t *table;
	const uint16_t *weights; /* by owner; 0 for one that is absent or unusable on this side */
};

/* In slots. */
struct ring_movement {
	uint32_t moved;
	/* What any method must move to leave each owner with as many slots. */
	uint32_t least;
	/* Moved between owners that have weight on both sides, unless the weights call for it: the
	 * giver's share falls and the taker's rises. */
	uint32_t needless;
};

/* Owners are below `count`, or RING_NOBODY. Zero or -ENOMEM. */
int ring_movement(const struct ring_side *before, const struct ring_side *after, uint32_t size,
		  size_t count, struct ring_movement *out);

/* Sets slots[owner] for each owner below `count`. */
void ring_count_slots(const uint16_t *table, uint32_t size, uint32_t *slots, size_t count);

/* How the loads of the members that have weight compare with their weighted shares. */
struct ring_balance {
	double busiest, idlest; /* load / share */
	double deviation;       /* the root mean square of load / share - 1 */
};

struct ring_balance ring_balance(const uint32_t *slots, const uint16_t *weights, size_t count);
