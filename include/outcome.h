/* What can become of a packet. The values index pinned counters: add new ones at the end of a
 * group, in the room left for them. user/dataplane/names.c has their names. */
#pragma once

enum lb_outcome {
	LB_PASSED,
	LB_FORWARDED,
	LB_REPLIED_PING,
	LB_REPLIED_TOO_BIG,
	LB_REPLIED_RESET, /* NAT: to a segment of no known connection */
	LB_RETURNED,      /* NAT: a backend's reply, sent on to the client */

	LB_FIRST_DROP = 8,
	LB_DROP_NO_BACKEND = LB_FIRST_DROP,
	LB_DROP_NO_NEXT_HOP,
	LB_DROP_MALFORMED,
	LB_DROP_TOO_BIG,
	LB_DROP_ICMP_RATE_LIMIT,
	LB_DROP_UNKNOWN_FRAGMENT,
	LB_DROP_TTL_EXPIRED,
	LB_DROP_NO_HEADROOM,
	LB_DROP_DENIED,
	LB_DROP_RATE_LIMIT,
	LB_DROP_NAT_TABLE_FULL,
	LB_DROP_NAT_NO_PORT,
	LB_DROP_NAT_NO_CONNECTION, /* and no reset may be sent */
	LB_DROP_SEND_FAILED,       /* by the kernel, after the program had counted it as sent */
	LB_OUTCOME_COUNT,
};

/* How a packet's backend was chosen. */
enum lb_choice {
	LB_CHOICE_NONE,
	LB_CHOICE_OWNER,      /* the slot's owner, with no look at the flow table */
	LB_CHOICE_NEW,        /* the slot's owner, for a tracked flow with no usable record */
	LB_CHOICE_RECORD,     /* the flow's record */
	LB_CHOICE_BASE,       /* the owner before the watch began */
	LB_CHOICE_QUIC,       /* the server id in a QUIC connection id */
	LB_CHOICE_FRAGMENT,   /* where the other pieces of the datagram went */
	LB_CHOICE_PERSISTENT, /* where the client's earlier flows went */
	LB_CHOICE_COUNT,
};
