/* Limits each client's new flows, in fixed memory. A client is known by a tag, so no flood of
 * others can run up its account. When a bucket is full the client that is least ahead gives way: a
 * source that has sent one packet never displaces one that has reached its limit. */
#pragma once

#include "../maps.h"
#include "guard_layout.h"

enum {
	DUE_BITS = 44,
	DEBT_BITS = 3,
	TAG_SHIFT = DUE_BITS + DEBT_BITS,
	DEBT_REFUSED = (1 << DEBT_BITS) - 1,
	COUNTER_LAST_ADMITTED = LB_COUNTERS_OF_GUARDS,
};

#define DUE_MASK ((1ULL << DUE_BITS) - 1)

LB_ARRAY(guard_clients, struct guard_clients);

/* How far the entry's client is ahead of the clock. */
LB_INLINE __u64 rate_ahead(__u64 entry, __u64 now)
{
	__s64 ahead = (__s64)((entry - now) << (64 - DUE_BITS)) >> (64 - DUE_BITS);
	__u64 past = ahead >> 63;

	OPAQUE(past); /* a mask and not a branch, for the verifier's sake */
	return ahead & ~past;
}

/* The way that the client has, or else the one that it takes. */
LB_INLINE __u64 rate_place(const struct guard_clients *bucket, __u64 tag, __u64 now)
{
	__u64 least = ~0ULL >> 1;

#pragma unroll
	for (__u64 way = 0; way < GUARD_WAYS; way++) {
		__u64 entry = ONCE(bucket->way[way]), ahead = rate_ahead(entry, now), worth;
		__s64 less;

		if (entry >> TAG_SHIFT == tag)
			return way;
		/* Nothing, if its allowance is whole or the clock has gone round since. */
		less = -ahead & (ahead - GUARD_FARTHEST_AHEAD);
		OPAQUE(less);
		worth = ((entry & (__u64)DEBT_REFUSED << DUE_BITS) | ahead) & less >> 63;
		worth = worth * GUARD_WAYS + way;
		less = worth - least;
		OPAQUE(less);
		least += less & less >> 63;
	}
	return least;
}

/* It grows with the logarithm of the flows that the client is ahead, whatever the service's rate.
 */
LB_INLINE __u64 rate_debt(__u64 ahead, __u64 interval)
{
	__u64 debt = 0;

#pragma nounroll
	for (; debt < DEBT_REFUSED - 1 && ahead >= interval / 2 && ahead; debt++)
		ahead /= 4;
	return debt;
}

LB_INLINE bool rate_charge(struct guard_clients *bucket, const struct guard_rules *rules, __u64 tag)
{
	__u64 now = clock_now() >> GUARD_UNIT_SHIFT, way = rate_place(bucket, tag, now);
	__u64 *place, entry, ahead, debt;

	OPAQUE(way);
	place = &bucket->way[way & (GUARD_WAYS - 1)];
	entry = ONCE(*place);
	ahead = entry >> TAG_SHIFT == tag ? rate_ahead(entry, now) : 0;
	/* Further than it can get: the clock has gone round, or the limit was raised. */
	if (ahead > rules->tolerance + 2 * rules->interval)
		ahead = 0;
	if (ahead > rules->tolerance) {
		__u64 marked = entry | (__u64)DEBT_REFUSED << DUE_BITS;

		if (marked != entry)
			__sync_val_compare_and_swap(place, entry, marked);
		return false;
	}
	/* One that has just been refused does not at once become as easy to forget as a stranger.
	 */
	debt = rate_debt(ahead, rules->interval);
	if (!debt && entry >> DUE_BITS == (tag << DEBT_BITS | DEBT_REFUSED))
		debt = 1;
	if (__sync_val_compare_and_swap(place, entry,
					tag << TAG_SHIFT | debt << DUE_BITS |
						((now + ahead + rules->interval) & DUE_MASK)) ==
	    entry)
		return true;
	/* Another CPU has been quicker, perhaps with this client's last allowance. */
	return !ahead || ahead + rules->interval <= rules->tolerance;
}

/* A client is an IPv4 address or the first half of an IPv6 one. */
LB_INLINE bool rate_allows(const struct guard_rules *rules, __u32 service_id,
			   const struct lb_flow *flow)
{
	__u64 hash = lb_hash6(&arena()->secret, flow->client[0], service_id, flow->family);
	__u64 packet = hash + (flow->client[1] + flow->service[0] + flow->service[1]) * 3 +
		       (flow->client_port | (__u32)flow->service_port << 16);
	__u32 index = hash >> 29 & (GUARD_CLIENT_BUCKETS - 1);
	struct guard_clients *bucket = bpf_map_lookup_elem(&guard_clients, &index);
	struct lb_counter *last = counter_at(COUNTER_LAST_ADMITTED);

	if (!bucket || !last)
		return true;
	/* The fast path may give up on a packet that it has admitted. */
	if (last->due == packet) {
		last->due = 0;
		return true;
	}
	if (!rate_charge(bucket, rules, hash >> TAG_SHIFT))
		return false;
	last->due = packet;
	return true;
}
