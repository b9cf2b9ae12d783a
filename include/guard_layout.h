/* Guards, as they lie in the arena. Pinned state: see LB_LAYOUT_VERSION.
 *
 *   lb_service.words[LB_FEATURE_GUARD] -> guard_rules -> guard_list
 *
 * A list holds one family's prefixes, in order and with none inside another. Its index cuts the
 * addresses from the first prefix to the last into equal buckets, about one for two prefixes, and a
 * binary search within a bucket does the rest. */
#pragma once

#include <linux/types.h>

#include "flow_hash.h"

/* In the order in which they are tried. The values are reported to `trace`. */
enum guard_rule {
	GUARD_NO_RULE,
	GUARD_BLOCK,
	GUARD_SERVICE_BLOCK,
	GUARD_DENY,
	GUARD_SERVICE_DENY,
	GUARD_ALLOW,
	GUARD_SERVICE_ALLOW,
	GUARD_RULES
};

enum {
	GUARD_SEARCH_STEPS = 21, /* for two million prefixes in one bucket */
	GUARD_UNIT_SHIFT = 6,    /* the rate limit counts time in units of 64 ns */
	GUARD_WAYS = 4,
	GUARD_CLIENT_BUCKETS = 1 << 18,
};

#define GUARD_FARTHEST_AHEAD (1ULL << 38) /* about five hours */

struct guard_check {
	__u32 list; /* 0: it is empty */
	__u32 rule; /* enum guard_rule; GUARD_NO_RULE ends the checks */
};

struct guard_rules {
	__u64 interval;  /* between a client's new flows, in units; 0: no limit */
	__u64 tolerance; /* how far ahead of the clock a client may run */
	struct guard_check checks[2][GUARD_RULES]; /* for IPv4 and IPv6 */
};

/* An address as a number. IPv4 has only `low`. */
struct guard_key {
	__u64 high, low;
};

/* `last_bucket` + 2 numbers follow: for each bucket, how many prefixes start before it. Then come
 * the entries. One for IPv4 is address << 8 | length. One for IPv6 is a struct guard_key, and the
 * lengths are an array of bytes. */
struct guard_list {
	__u64 first; /* where the first bucket starts, in the key's leading word */
	__u32 last_bucket, shift;
	__u32 entries, lengths; /* from the list */
};

/* The clients that have lately opened flows, as tag:17 debt:3 due:44 from the top. `due` is when
 * the client's allowance will be whole again, and `debt` tells about how many flows it is ahead. */
struct guard_clients {
	__u64 way[GUARD_WAYS];
};

_Static_assert(sizeof(struct guard_rules) == 128, "pinned layout");
_Static_assert(sizeof(struct guard_list) == 24, "pinned layout");

/* `address` is as in struct lb_flow. */
LB_INLINE struct guard_key guard_key_of(__u8 family, const __u64 address[2])
{
	if (family == 4)
		return (struct guard_key){ 0, __builtin_bswap32(address[0]) };
	return (struct guard_key){ __builtin_bswap64(address[0]), __builtin_bswap64(address[1]) };
}
