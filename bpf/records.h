/* Finds and inserts flow records; include/flow_table.h has the layout. */
#pragma once

#include "maps.h"

/* How readily a record gives way to a new one. Within a rank the oldest goes first. */
enum record_rank {
	RANK_KEPT,
	RANK_CLOSING, /* gives way to anything but a SYN */
	RANK_SYN,
	RANK_CLOSED, /* closing, and silent for CLOSED_TICKS */
	RANK_FREE,
};

enum {
	CLOSED_TICKS = 60000,
	AGE_BITS = 24,
	WAY_BITS = 2,
};

LB_INLINE struct lb_record *table_find(void *table, __u32 buckets, __u64 tag, __u64 mask)
{
#pragma unroll
	for (__u32 probe = 0; probe < LB_FLOW_PROBES; probe++) {
		__u32 index = lb_bucket_index(tag, probe, buckets);
		struct lb_bucket *bucket = bpf_map_lookup_elem(table, &index);

		if (!bucket)
			return NULL;
#pragma unroll
		for (int way = 0; way < LB_WAYS; way++)
			if (!((ONCE(bucket->way[way].tag) ^ tag) & mask))
				return &bucket->way[way];
	}
	return NULL;
}

/* The record may be empty or dead. */
LB_INLINE struct lb_record *record_find(__u64 tag, __u64 mask)
{
	struct lb_record *record = table_find(&flows, sizes.buckets, tag, mask);

	if (!record && sizes.old_buckets)
		record = table_find(&old_flows, sizes.old_buckets, tag, mask);
	return record;
}

LB_INLINE __u32 idle_ticks(const struct lb_header *header, __u64 state)
{
	__u64 service = lb_state_service(state);
	__u64 protocol = lb_state_protocol(state);

	OPAQUE(protocol);
	return header->idle_ticks[service][protocol & 1];
}

LB_INLINE bool record_swap(struct lb_record *record, __u64 from, __u64 to)
{
	return __sync_val_compare_and_swap(&record->state, from, to) == from;
}

/* Rank and age in one number; 0 if the record stays. */
LB_INLINE int record_weakness(const struct lb_header *header, __u64 state, __u64 tick,
			      __u32 for_syn)
{
	__s64 age = lb_state_age(state, tick);
	enum lb_phase phase = lb_state_phase(state);
	enum record_rank rank;

	if (age > lb_lifetime(idle_ticks(header, state)))
		return RANK_FREE << AGE_BITS;
	if (phase == LB_PHASE_SYN)
		rank = RANK_SYN;
	else if (phase == LB_PHASE_CLOSING && age > CLOSED_TICKS)
		rank = RANK_CLOSED;
	else if (phase == LB_PHASE_CLOSING && !for_syn)
		rank = RANK_CLOSING;
	else
		return RANK_KEPT;
	if (age < 0)
		age = 0;
	return rank << AGE_BITS | (age >> AGE_BITS ? (1 << AGE_BITS) - 1 : age);
}

/* The greatest weakness in a bucket, and below it that record's way. */
LB_STEP bucket_weakest(__u32 index, __u64 tick, __u32 for_syn)
{
	const struct lb_bucket *bucket = bpf_map_lookup_elem(&flows, &index);
	const struct lb_header *header = arena_open();
	int weakest = 0;

	if (!bucket || !header)
		return 0;
#pragma unroll
	for (int way = 0; way < LB_WAYS; way++) {
		__u64 state = ONCE(bucket->way[way].state);
		int weakness;

		if (!state)
			return RANK_FREE << AGE_BITS << WAY_BITS | way;
		weakness = record_weakness(header, state, tick, for_syn) << WAY_BITS | way;
		if (weakness > weakest)
			weakest = weakness;
	}
	return weakest;
}

/* While its tag is written the record names nobody, so no reader pairs one flow's tag with
 * another's backend. False if the record has become one that stays. */
LB_STEP record_claim(__u32 index, __u64 way, __u64 tag, __u64 state, __u64 tick)
{
	struct lb_bucket *bucket = bpf_map_lookup_elem(&flows, &index);
	const struct lb_header *header = arena_open();
	struct lb_record *record;
	__u64 old;

	if (!bucket || !header)
		return false;
	record = &bucket->way[way & (LB_WAYS - 1)];
	old = ONCE(record->state);
	if (old && !record_weakness(header, old, tick, lb_state_phase(state) == LB_PHASE_SYN))
		return false;
	if (!record_swap(record, old,
			 lb_state(tick, lb_state_service(state), LB_NOBODY, LB_PHASE_OPEN)))
		return false;
	ONCE(record->tag) = tag;
	__sync_lock_test_and_set(&record->state, state);
	return true;
}

LB_STEP record_insert(__u64 tag, __u64 state, __u64 tick)
{
	__u32 for_syn = lb_state_phase(state) == LB_PHASE_SYN, chosen = 0;
	int weakest = 0;

#pragma unroll
	for (__u32 probe = 0; probe < LB_FLOW_PROBES; probe++) {
		__u32 index = lb_bucket_index(tag, probe, sizes.buckets);
		int weakness = bucket_weakest(index, tick, for_syn);

		if (weakness > weakest) {
			weakest = weakness;
			chosen = index;
		}
		if (weakness >> WAY_BITS >> AGE_BITS == RANK_FREE)
			break;
	}
	return weakest >> WAY_BITS && record_claim(chosen, weakest, tag, state, tick);
}
