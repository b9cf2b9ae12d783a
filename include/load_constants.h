/* Numbers that the balancer is compiled without. The loader writes each into the instructions that
 * hold its blank, which spares every packet the loads and look-ups that would fetch it. */
#pragma once

enum {
	LB_BLANK_MARK = 0x5eb1a400 /* plus an enum lb_blank; no other constant comes near */
};

enum lb_blank {
	LB_BLANK_ARENA,       /* its address */
	LB_BLANK_ARENA_LIMIT, /* the last offset at which a part may start */
	LB_BLANK_LAST_COUNTER,
	LB_BLANK_JIFFY, /* in nanoseconds */
	LB_BLANK_BUCKETS,
	LB_BLANK_OLD_BUCKETS, /* 0 except while `max_flows` changes */
	LB_BLANKS
};
