/* What a change of backends costs a balancer that starts after it, and so knows no earlier table.
 * A packet for each slot that moved goes through the real XDP program. The slot's connections break
 * if neither the tunnel nor its hops name the backend that had the slot. */
#pragma once

#include <stddef.h>

#include "lib/error.h"

enum no_history_change {
	ONE_JOINS,
	ONE_DRAINS,
	ONE_LEAVES, /* its own connections are not counted */
	ONE_JOINS_ONE_DRAINS,
	WEIGHT_DOUBLES,
	WEIGHT_ZEROED,
	TWO_JOIN_TWO_DRAIN,
	FLEET_DOUBLES,
	NO_HISTORY_CHANGES
};

extern const char *const no_history_names[NO_HISTORY_CHANGES];

struct no_history_trial {
	size_t backends; /* before the change; at least 3 */
	int family;      /* of the backends: 4 or 6 */
	unsigned seed;   /* chooses their addresses; below 65536 */
};

/* Percentages of the slots. */
struct no_history_cost {
	double moved, broken;
};

/* Uses the default algorithm and table size. Needs root. */
int no_history_measure(struct no_history_trial trial,
		       struct no_history_cost costs[NO_HISTORY_CHANGES], struct error *err);
