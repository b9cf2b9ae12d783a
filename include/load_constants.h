/* Numbers that the balancer is compiled without. The loader writes each into the instructions that
 * stand for it, which spares every packet the loads and look-ups that would fetch it. The verifier
 * knows them too, and removes the code that they rule out. */
#pragma once

#include "layout.h"

enum {
	LB_CONSTANT_MARK = 0x5eb1a400, /* plus an enum lb_constant; no other constant comes near */
	/* Plus LB_BOUND_STEP times an enum lb_constant, for one that is only compared with. A
	 * compiler may move it by one, as it turns > into >=, and the loader then does the same. */
	LB_BOUND_MARK = 0x5eb1b000,
	LB_BOUND_STEP = 4,
};

enum {
	LB_FEATURE_MAPS = 6,
	LB_FEATURE_NUMBERS = 7
};

/* What each feature has. */
enum lb_feature_constant {
	LB_FEATURE_ON,
	LB_FEATURE_NUMBER,                                           /* the first of its own */
	LB_FEATURE_ENTRIES = LB_FEATURE_NUMBER + LB_FEATURE_NUMBERS, /* of its first map */
	LB_FEATURE_OLD_ENTRIES = LB_FEATURE_ENTRIES + LB_FEATURE_MAPS,
	LB_FEATURE_CONSTANTS = LB_FEATURE_OLD_ENTRIES + LB_FEATURE_MAPS
};

enum lb_constant {
	LB_CONSTANT_ARENA,       /* its address */
	LB_CONSTANT_ARENA_LIMIT, /* the last offset at which a part may start */
	LB_CONSTANT_LAST_COUNTER,
	LB_CONSTANT_TALLIES, /* where they start in a row of counters */
	LB_CONSTANT_JIFFY,   /* in nanoseconds */
	LB_CONSTANT_FLOWS,   /* the first of those of the flow table */
	LB_CONSTANT_LAST_FLOWS = LB_CONSTANT_FLOWS + 11,
	LB_CONSTANT_FEATURES, /* the first of the first feature */
	LB_CONSTANTS = LB_CONSTANT_FEATURES + LB_FEATURES * LB_FEATURE_CONSTANTS
};
