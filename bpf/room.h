/* Makes room for a new flow record. An empty place is taken, but by a flood's SYNs only at a rate.
 * Without one the table is under pressure, and a record is weighed by what it knows (enum
 * lb_rank). */
#pragma once

#include "shed.h"

enum {
	CROWD = LB_GROUP / 2,
	/* A weakness is a rank, an age and a place in the group, from the top. */
	AGE_SHIFT = 3,
	AGE_BITS = 24,
	AGE_BIAS = 1 << 20, /* for those that are dated ahead */
	RANK_SHIFT = AGE_SHIFT + AGE_BITS,
};

LB_INLINE __u64 empty_places(__u64 tag, __u32 probe)
{
	OPAQUE(tag);
	return lb_places_marked(group_marks(group_of(tag, probe)), 0);
}

/* Gives a place, or NO_PLACE. */
LB_INLINE int find_empty_place(__u64 tag)
{
	__u64 empty = empty_places(tag, 0), other;

	if (empty)
		return group_of(tag, 0) * LB_GROUP + lb_first_place(empty);
	empty = empty_places(tag, 1);
	other = empty_places(tag, 2);
	if (lb_prefers_second(empty, other))
		return group_of(tag, 2) * LB_GROUP + lb_first_place(other);
	return empty ? (int)(group_of(tag, 1) * LB_GROUP + lb_first_place(empty)) : NO_PLACE;
}

LB_INLINE __u32 record_rank(__u64 state, __u64 tick)
{
	__s64 age = lb_state_age(state, tick);
	__u64 is_dead = (__u64)(lb_lifetime(record_idle_ticks(state)) - age) >> 63;

	OPAQUE(is_dead);
	return (lb_rank(state, age) & (is_dead - 1)) | is_dead * LB_RANK_FREE;
}

/* `counts` has four bits for each rank. Gives the rank that has to yield, and in its number the
 * rank that this amounts to. */
LB_INLINE __u32 weakest_rank(__u64 counts)
{
	__u32 rank = LB_RANK_FREE;

	while (rank && !(counts >> 4 * rank & 15))
		rank--;
	if (rank < LB_RANK_CROWD && (counts >> 4 * LB_RANK_YOUNG & 15) >= CROWD)
		return seat_with(LB_RANK_YOUNG, LB_RANK_CROWD);
	if (rank < LB_RANK_STALE && (counts >> 4 * LB_RANK_CLOSING & 15) >= CROWD)
		return seat_with(LB_RANK_CLOSING, LB_RANK_CROWD);
	return seat_with(rank, rank);
}

/* The greatest weakness in a group. `salt` picks among records of equal age. */
LB_STEP group_weakest(__u32 group, __u32 salt)
{
	__u32 weaknesses[LB_GROUP], rank;
	__u64 counts = 0, tick = tick_now(), weakest = 0;

#pragma nounroll
	for (__u32 i = 0; i < LB_GROUP; i++) {
		struct lb_record *record;
		__u64 state;

		if (!record_at((__u64)group * LB_GROUP + ((i ^ salt) & (LB_GROUP - 1)), &record))
			return 0;
		state = ONCE(record->state);
		rank = record_rank(state, tick);
		counts += 1ULL << 4 * rank;
		weaknesses[i] = rank << RANK_SHIFT | i |
				((lb_state_age(state, tick) + AGE_BIAS) & ((1 << AGE_BITS) - 1))
					<< AGE_SHIFT;
	}
	rank = weakest_rank(counts);
#pragma unroll
	for (__u32 i = 0; i < LB_GROUP; i++) {
		/* Only those of the wanted rank come out with all of a rank's bits set. */
		__u64 more = (weaknesses[i] ^ (15 - seat_in(rank)) << RANK_SHIFT) - weakest;
		__u64 is_less = (__s64)more >> 63;

		OPAQUE(is_less);
		weakest += more & ~is_less;
	}
	return number_in(rank) << RANK_SHIFT |
	       ((weakest ^ (salt & (LB_GROUP - 1))) & ((1 << RANK_SHIFT) - 1));
}

/* Gives a place whose record has at least this rank, or NO_PLACE. The second group is read only if
 * the first has no easy victim. */
LB_INLINE int find_weakest_place(__u64 tag, enum lb_rank least)
{
	__u32 weakest = group_weakest(group_of(tag, 1), tag >> 29), probe = 1;

	if (weakest >> RANK_SHIFT < LB_RANK_CROWD) {
		__u32 other;

		OPAQUE(tag);
		other = group_weakest(group_of(tag, 2), tag >> 29);
		if (other > weakest) {
			weakest = other;
			probe = 2;
		}
	}
	OPAQUE(tag);
	return weakest >> RANK_SHIFT < least
		       ? NO_PLACE
		       : (int)(group_of(tag, probe) * LB_GROUP + weakest % LB_GROUP);
}

/* Whether the flow would still go where its record says, if it had none. */
LB_INLINE bool record_repeats_default(__u64 tag, __u64 state)
{
	__u64 slot = tag & LB_SLOT_MASK, protocol = lb_state_protocol(state);
	const struct lb_service *service;
	const __u16 *entry;

	if (!ARENA_FIND(tracked_of(lb_state_service(state))->service, &service) ||
	    service->id != lb_state_service(state))
		return false;
	OPAQUE(protocol);
	if (service->use_base[protocol & 1]) {
		if (~service->tag_mask)
			return true;
		if (ARENA_FIND(service->base + slot * sizeof(*entry), &entry) &&
		    *entry & LB_COHORT_MASK)
			return *entry >> LB_COHORT_BITS == lb_state_seat(state);
	}
	return !(service->always[protocol & 1] & LB_TRACKS_ALL) &&
	       ARENA_FIND(service->table + (slot << (service->entry_shift & 1)), &entry) &&
	       (*entry & service->entry_mask) >> 1 == lb_state_seat(state);
}

/* False if the record has to stay after all. Otherwise its loss is reported. */
LB_INLINE bool record_gives_way(const struct found_record *victim)
{
	__u64 state = victim->state;
	enum lb_rank rank = state ? record_rank(state, tick_now()) : LB_RANK_KEPT;

	if (rank >= LB_RANK_CLOSED || rank == LB_RANK_KEPT)
		return rank != LB_RANK_KEPT;
	if (state & LB_DEFAULT && !record_repeats_default(victim->record->tag, state)) {
		record_swap(victim->record, state, lb_state_needed(state));
		return false;
	}
	if (rank != LB_RANK_CLOSING)
		report_loss(state, tick_now());
	count(LB_COUNTER_DISPLACED, rank != LB_RANK_CLOSING && lb_state_kind(state) != LB_KIND_SYN);
	return true;
}

/* How much a new record matters. */
enum record_need {
	RECORD_OPTIONAL, /* it is only for a listing */
	RECORD_WANTED,
	RECORD_NEEDED, /* the flow's very next packet depends on it */
};

enum record_insertion {
	RECORD_NO_ROOM,
	RECORD_SHED,
	RECORD_INSERTED,
	RECORD_CONFIRMED, /* inserted, and the packet has turned out to be the flow's second */
	RECORD_RACED,     /* another CPU has just taken its place */
};

LB_INLINE bool record_displace(__u64 place, __u64 tag, __u64 state)
{
	struct found_record victim = { .place = place };

	if (!record_at(place, &victim.record))
		return false;
	victim.state = ONCE(victim.record->state);
	return record_gives_way(&victim) &&
	       record_replace(&victim, tag, state, state >> LB_SEEN_SHIFT);
}

/* Puts the record into a place that was empty or, if it `displaces`, weak a moment ago. */
LB_STEP record_put(__u32 place, __u64 tag, __u64 state, const struct lb_flow *flow, __u32 displaces)
{
	if (!flow ||
	    !(displaces ? record_displace(place, tag, state) : record_fill(place, tag, state)))
		return false;
	if (state & LB_KEYED)
		record_write_key(place, flow);
	if (RARELY(arena()->sharing) && !lb_state_on_probation(state))
		record_tell_peers(place);
	return true;
}

/* What record_admit() gives: a place or ADMIT_DISPLACING, with flags; or ADMIT_SHED. */
enum {
	ADMIT_DISPLACING = 1 << 28,
	ADMIT_KEYLESS =
		1 << 29, /* in a flood a SYN's key is left for the handshake's last packet */
	ADMIT_SECOND = 1 << 30,
	ADMIT_SHED = -1,
};

/* Starts the trip to the page that a new record's key will be in. */
LB_INLINE void keys_fetch(__u64 tag)
{
	struct lb_key *key;

	if (FLOW_ITEM(LB_KEYS_AT, group_of(tag, 1) * LB_GROUP, &key))
		(void)ONCE(key->word[0]);
}

LB_STEP record_admit(__u64 tag, __u64 state, __u32 need)
{
	int place = find_empty_place(tag), admitted = place < 0 ? ADMIT_DISPLACING : place;
	struct lb_counter *row = counter_row();

	if (lb_state_stage(state) == LB_STAGE_ONCE && lb_state_kind(state) <= LB_KIND_UDP &&
	    notes_take(tag))
		return admitted | ADMIT_SECOND;
	if (!row || lb_state_stage(state) == LB_STAGE_OPEN)
		return admitted;
	/* A SYN flood would else refill at full speed every place that a sweep frees. */
	if (need == RECORD_WANTED &&
	    (place < 0 || (lb_state_kind(state) == LB_KIND_SYN && is_in_syn_flood(row))) &&
	    !charge_first_packet(row, LB_COUNTER_DISPLACE_PACE) &&
	    shed_first_packet(row, tag, lb_state_kind(state) >= LB_KIND_SYN)) {
		report_loss(state, tick_now());
		return ADMIT_SHED;
	}
	if ((!charge_first_packet(row, LB_COUNTER_NEW_PACE) || place < 0) &&
	    lb_state_kind(state) == LB_KIND_SYN)
		return admitted | ADMIT_KEYLESS;
	if (place < 0)
		keys_fetch(tag);
	return admitted;
}

LB_STEP record_refuse(__u64 state)
{
	report_loss(state, tick_now());
	count(LB_COUNTER_TABLE_FULL, 0);
	return RECORD_NO_ROOM;
}

LB_INLINE enum lb_rank least_rank(__u64 state, enum record_need need)
{
	OPAQUE(state);
	return need == RECORD_OPTIONAL ? LB_RANK_CLOSED : lb_rank_displaced_by(state);
}

/* Its frame and those of its steps have to be small: it ends the longest chain of calls. */
LB_STEP record_try(__u64 tag, __u64 state, const struct lb_flow *flow, __u32 need)
{
	__u32 admitted = record_admit(tag, state, need);
	int place = admitted % ADMIT_DISPLACING;

	if ((int)admitted == ADMIT_SHED)
		return RECORD_SHED;
	state |=
		admitted / ADMIT_SECOND * LB_STAGE_OPEN | (admitted & ADMIT_KEYLESS ? 0 : LB_KEYED);
	if (admitted & ADMIT_DISPLACING)
		place = find_weakest_place(tag, least_rank(state, need));
	if (place < 0)
		return RECORD_NO_ROOM;
	if (!record_put(place, tag, state, flow, admitted & ADMIT_DISPLACING))
		return RECORD_RACED;
	return RECORD_INSERTED + admitted / ADMIT_SECOND;
}

/* For a flow that has no record. `state` carries the present time. */
LB_INLINE enum record_insertion record_insert(__u64 tag, __u64 state, const struct lb_flow *flow,
					      enum record_need need)
{
	enum record_insertion result = record_try(tag, state, flow, need);

	if (RARELY(result == RECORD_RACED))
		result = record_try(tag, state, flow, need);
	if (!RARELY(result == RECORD_RACED || result == RECORD_NO_ROOM))
		return result;
	return need == RECORD_OPTIONAL ? RECORD_SHED : record_refuse(state);
}
