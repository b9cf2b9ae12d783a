/* The words for what becomes of packets. Users' scripts rely on them. */
#include "dataplane/dataplane.h"

const char *dataplane_outcome_name(enum lb_outcome outcome)
{
	static const char *const names[LB_OUTCOME_COUNT] = {
		[LB_PASSED] = "passed",
		[LB_FORWARDED] = "forwarded",
		[LB_REPLIED_PING] = "replied_ping",
		[LB_REPLIED_TOO_BIG] = "replied_too_big",
		[LB_REPLIED_RESET] = "replied_reset",
		[LB_RETURNED] = "returned",
		[LB_DROP_NO_BACKEND] = "no_backend",
		[LB_DROP_NO_NEXT_HOP] = "no_next_hop",
		[LB_DROP_MALFORMED] = "malformed",
		[LB_DROP_TOO_BIG] = "too_big",
		[LB_DROP_ICMP_RATE_LIMIT] = "icmp_rate_limit",
		[LB_DROP_UNKNOWN_FRAGMENT] = "unknown_fragment",
		[LB_DROP_TTL_EXPIRED] = "ttl_expired",
		[LB_DROP_NO_HEADROOM] = "no_headroom",
		[LB_DROP_DENIED] = "denied",
		[LB_DROP_RATE_LIMIT] = "rate_limit",
		[LB_DROP_NAT_TABLE_FULL] = "nat_table_full",
		[LB_DROP_NAT_NO_PORT] = "nat_no_port",
		[LB_DROP_NAT_NO_CONNECTION] = "nat_no_connection",
		[LB_DROP_SEND_FAILED] = "send_failed",
	};

	return outcome < LB_OUTCOME_COUNT ? names[outcome] : NULL;
}

const char *dataplane_choice_name(enum lb_choice choice)
{
	static const char *const names[LB_CHOICE_COUNT] = {
		[LB_CHOICE_NONE] = "none",         [LB_CHOICE_OWNER] = "owner",
		[LB_CHOICE_NEW] = "new",           [LB_CHOICE_RECORD] = "record",
		[LB_CHOICE_BASE] = "base",         [LB_CHOICE_QUIC] = "quic",
		[LB_CHOICE_FRAGMENT] = "fragment", [LB_CHOICE_PERSISTENT] = "persistent",
	};

	return choice < LB_CHOICE_COUNT ? names[choice] : NULL;
}
