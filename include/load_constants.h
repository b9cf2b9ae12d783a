/* Numbers that the balancer is compiled without. The loader writes each into the instructions that
 * hold its blank, which spares every packet the loads and look-ups that would fetch it. */
#pragma once

enum {
	LB_CONSTANT_MARK = 0x5eb1a400 /* plus an enum lb_constant; no other constant comes near */
};

enum lb_constant {
	LB_CONSTANT_ARENA,       /* its address */
	LB_CONSTANT_ARENA_LIMIT, /* the last offset at which a part may start */
	LB_CONSTANT_LAST_COUNTER,
	LB_CONSTANT_JIFFY, /* in nanoseconds */
	LB_CONSTANT_BUCKETS,
	LB_CONSTANT_OLD_BUCKETS, /* 0 except while `max_flows` changes */
	LB_CONSTANTS
};
