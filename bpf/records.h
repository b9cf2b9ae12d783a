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

LB_INLINE struct lb_record *bucket_find(struct lb_bucket *bucket, __u64 tag, __u64 mask)
{
#pragma unroll
	for (int way = 0; way < LB_WAYS; way++)
		if (!((ONCE(bucket->way[way].tag) ^ tag) & mask))
			return &bucket->way[way];
	return NULL;
}

/* The same with no branch for each way, which most packets would mispredict. It pays for a bucket
 * in the cache; for one in memory, a guess that lets the CPU run ahead is worth more. */
LB_INLINE struct lb_record *bucket_find_cached(struct lb_bucket *bucket, __u64 tag, __u64 mask)
{
	__u64 missed = ~0ULL, before = 0;
	struct lb_record *record;

#pragma unroll
	for (int way = 0; way < LB_WAYS - 1; way++) {
		__u64 difference = (ONCE(bucket->way[way].tag) ^ tag) & mask;
		__u64 differs = difference | -difference; /* in the top bit */

		OPAQUE(differs); /* else clang makes a branch of it after all */
		missed &= differs;
		before += missed >> 63;
	}
	record = &bucket->way[before];
	return (ONCE(record->tag) ^ tag) & mask ? NULL : record;
}

/* The record may be empty or dead. Each index is worked out afresh, which is cheaper than keeping
 * its parts. */
LB_INLINE struct lb_record *table_find(bool old, __u64 tag, __u64 mask)
{
#pragma unroll
	for (__u32 probe = 0; probe < LB_FLOW_PROBES; probe++) {
		struct lb_bucket *bucket;
		struct lb_record *record;
		__u32 index;

		OPAQUE(tag);
		index = lb_bucket_index(tag, probe,
					old ? LOAD_CONSTANT(LB_CONSTANT_OLD_BUCKETS)
					    : LOAD_CONSTANT(LB_CONSTANT_BUCKETS));
		bucket = bpf_map_lookup_elem(old ? (void *)&old_flows : &flows, &index);
		if (RARELY(!bucket))
			return NULL;
		record = probe ? bucket_find(bucket, tag, mask)
			       : bucket_find_cached(bucket, tag, mask);
		if (record)
			return record;
	}
	return NULL;
}

LB_INLINE struct lb_record *record_find(__u64 tag, __u64 mask)
{
	struct lb_record *record = table_find(false, tag, mask);

	if (!record && LOAD_CONSTANT(LB_CONSTANT_OLD_BUCKETS))
		record = table_find(true, tag, mask);
	return record;
}

LB_INLINE __u32 idle_ticks(__u64 state)
{
	__u64 service = lb_state_service(state);
	__u64 protocol = lb_state_protocol(state);

	OPAQUE(protocol);
	return arena()->idle_ticks[service][protocol & 1];
}

LB_INLINE bool record_swap(struct lb_record *record, __u64 from, __u64 to)
{
	return __sync_val_compare_and_swap(&record->state, from, to) == from;
}

/* Rank and age in one number; 0 if the record stays. */
LB_INLINE int record_weakness(__u64 state, __u64 tick, __u32 for_syn)
{
	__s64 age = lb_state_age(state, tick);
	enum lb_phase phase = lb_state_phase(state);
	enum record_rank rank;

	if (!state || age > lb_lifetime(idle_ticks(state)))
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

/* Where a new record is to go. */
struct record_place {
	__u32 bucket, way;
};

LB_INLINE bool find_empty_place(__u64 tag, struct record_place *place)
{
#pragma unroll
	for (__u32 probe = 0; probe < LB_FLOW_PROBES; probe++) {
		__u32 index = lb_bucket_index(tag, probe, LOAD_CONSTANT(LB_CONSTANT_BUCKETS));
		const struct lb_bucket *bucket = bpf_map_lookup_elem(&flows, &index);

		place->bucket = index;
		if (!bucket)
			return false;
#pragma unroll
		for (__u32 way = 0; way < LB_WAYS; way++)
			if (!ONCE(bucket->way[way].state)) {
				place->way = way;
				return true;
			}
	}
	return false;
}

/* The greatest weakness in a bucket, and below it that record's way. */
LB_STEP bucket_weakest(__u32 index, __u64 tick, __u32 for_syn)
{
	const struct lb_bucket *bucket = bpf_map_lookup_elem(&flows, &index);
	int weakest = 0;

	if (!bucket)
		return 0;
#pragma unroll
	for (int way = 0; way < LB_WAYS; way++) {
		int weakness = record_weakness(ONCE(bucket->way[way].state), tick, for_syn)
				       << WAY_BITS |
			       way;

		if (weakness > weakest)
			weakest = weakness;
	}
	return weakest;
}

LB_INLINE bool find_weakest_place(__u64 tag, __u64 state, struct record_place *place)
{
	int weakest = 0;

#pragma unroll
	for (__u32 probe = 0; probe < LB_FLOW_PROBES; probe++) {
		__u32 index = lb_bucket_index(tag, probe, LOAD_CONSTANT(LB_CONSTANT_BUCKETS));
		int weakness = bucket_weakest(index, lb_state_tick(state),
					      lb_state_phase(state) == LB_PHASE_SYN);

		if (weakness > weakest) {
			weakest = weakness;
			*place = (struct record_place){ index, weakness };
		}
	}
	return weakest >> WAY_BITS;
}

/* While its tag is written the record names nobody, so no reader pairs one flow's tag with
 * another's backend. False if the record has become one that stays. */
LB_INLINE bool record_claim(struct record_place place, __u64 tag, __u64 state, __u64 tick)
{
	__u32 key = place.bucket;
	struct lb_bucket *bucket = bpf_map_lookup_elem(&flows, &key);
	struct lb_record *record;
	__u64 old, way = place.way;

	if (!bucket)
		return false;
	OPAQUE(way);
	record = &bucket->way[way & (LB_WAYS - 1)];
	old = ONCE(record->state);
	if (old && !record_weakness(old, tick, lb_state_phase(state) == LB_PHASE_SYN))
		return false;
	if (!record_swap(record, old,
			 lb_state(tick, lb_state_service(state), LB_NOBODY, LB_PHASE_OPEN)))
		return false;
	ONCE(record->tag) = tag;
	__sync_lock_test_and_set(&record->state, state);
	return true;
}

enum record_insertion {
	RECORD_INSERTED,
	RECORD_NO_ROOM,
	RECORD_RACED
};

/* `state` carries the present time. */
LB_STEP record_insert(__u64 tag, __u64 state)
{
	struct record_place place;

	if (!(find_empty_place(tag, &place) || find_weakest_place(tag, state, &place)))
		return RECORD_NO_ROOM;
	return record_claim(place, tag, state, lb_state_tick(state)) ? RECORD_INSERTED
								     : RECORD_RACED;
}
