/* For the packet rigs, which have included cmocka. */
#pragma once

#include "dataplane/dataplane.h"

/* Exactly one counter must have risen since `totals`, by one. Brings `totals` up to date. */
static inline enum lb_outcome risen_counter(const struct dataplane *dp,
					    struct dataplane_totals *totals)
{
	struct dataplane_totals before = *totals;
	enum lb_outcome outcome = LB_OUTCOME_COUNT;
	uint64_t rise = 0;

	dataplane_totals(dp, totals);
	for (int i = 0; i < LB_OUTCOME_COUNT; i++) {
		rise += totals->outcomes[i] - before.outcomes[i];
		if (totals->outcomes[i] != before.outcomes[i])
			outcome = i;
	}
	assert_int_equal(rise, 1);
	return outcome;
}
