/* Finds, makes and retires NAT's records; include/nat_table.h has the layout and the rules. */
#pragma once

#include "work.h"

enum {
	NAT_TRIES_IN_TURN = 4,
	NAT_RIVALS = 4,
	NAT_TRIES = 96
};

LB_INLINE struct lb_nat_record *nat_record_at(bool old, __u32 number)
{
	return bpf_map_lookup_elem(old ? (void *)&old_nat_records : &nat_records, &number);
}

/* There may be no tails but a stand-in, which will do for a record that is not of IPv6. */
LB_INLINE struct lb_nat_tail *nat_tail_at(bool old, __u32 number, __u32 kind)
{
	__u32 index = kind & LB_NAT_IP6 ? number : 0;

	return bpf_map_lookup_elem(old ? (void *)&old_nat_tails : &nat_tails, &index);
}

LB_INLINE struct lb_nat_shortcuts *nat_shortcuts_at(__u64 hash, bool in_front)
{
	__u32 index = lb_nat_pair_of(hash, NAT_SHORTCUTS, in_front);

	return bpf_map_lookup_elem(&nat_shortcuts, &index);
}

LB_INLINE union lb_nat_bucket *nat_bucket_at(bool old, __u64 hash)
{
	__u32 index = lb_nat_bucket_of(hash, old ? lb_nat_buckets(NAT_OLD_RECORDS) : NAT_BUCKETS);

	return bpf_map_lookup_elem(old ? (void *)&old_nat_index : &nat_index, &index);
}

LB_INLINE __u32 *nat_way_at(union lb_nat_bucket *bucket, __u64 hash, __u32 step)
{
	return &bucket->entries[(hash ^ step) & (LB_NAT_WAYS - 1)];
}

LB_INLINE __u32 nat_idle_ticks(__u64 service_id, __u64 state)
{
	__u64 protocol = !!(state & LB_NAT_UDP);

	OPAQUE(protocol);
	return arena()->idle_ticks[service_id & (LB_SERVICE_IDS - 1)][protocol & 1];
}

LB_INLINE __u32 nat_weakness(const struct lb_nat_record *record, __u64 state, __u64 tick)
{
	return lb_nat_weakness(state, tick,
			       nat_idle_ticks(record->service_id, state) + record->lag);
}

LB_INLINE bool nat_swap(struct lb_nat_record *record, __u64 from, __u64 to)
{
	return __sync_val_compare_and_swap(&record->state, from, to) == from;
}

/* `side` is a constant. */
LB_INLINE bool nat_has_tuple(bool old, const struct lb_nat_record *record, __u32 number,
			     enum lb_nat_side side, const struct lb_nat_tuple *tuple)
{
	const struct lb_nat_tail *tail;

	if (RARELY(record->addresses[side] != tuple->addresses[0] ||
		   record->ports[side] != tuple->ports))
		return false;
	if (!(tuple->kind & LB_NAT_IP6))
		return true;
	tail = nat_tail_at(old, number, LB_NAT_IP6);
	return tail && !((tail->addresses[side][0] ^ tuple->addresses[1]) |
			 (tail->addresses[side][1] ^ tuple->addresses[2]) |
			 (tail->addresses[side][2] ^ tuple->addresses[3]));
}

LB_INLINE bool nat_holds(bool old, __u32 number, const struct lb_nat_tuple *tuple)
{
	const struct lb_nat_record *record = nat_record_at(old, number);
	__u64 state = record ? ONCE(record->state) : 0;

	return state && (state & LB_NAT_KIND) == tuple->kind &&
	       (nat_has_tuple(old, record, number, LB_NAT_CLIENT, tuple) ||
		nat_has_tuple(old, record, number, LB_NAT_BACKEND, tuple));
}

/* How many entries could be the hash's. It tests two at a time, with no branch. */
LB_INLINE __u32 nat_count_prints(const union lb_nat_bucket *bucket, __u64 hash, __u32 mask)
{
	const __u64 both = 0x100000001ULL;
	__u64 prints = lb_nat_entry(hash, mask, 0) * both, fields = ~mask * both, others = 0;

#pragma unroll
	for (int i = 0; i < LB_NAT_WAYS / 2; i++) {
		__u64 differs = (ONCE(bucket->words[i]) ^ prints) & fields;

		others += ((differs >> 1) + 0x7fffffff * both) >> 31 & both;
		OPAQUE(others); /* else clang loads them all first, onto the stack */
	}
	return LB_NAT_WAYS - (__u32)(others + (others >> 32));
}

/* The number of a record that has the tuple, or 0. It may be dead or owned. `except` is 0, or a
 * record that is known to have it. */
LB_INLINE __u32 nat_search(bool old, const struct lb_nat_tuple *tuple, __u64 hash, __u32 except)
{
	union lb_nat_bucket *bucket = nat_bucket_at(old, hash);
	__u32 mask = old ? lb_nat_mask(NAT_OLD_RECORDS) : NAT_MASK;
	__u32 print = lb_nat_entry(hash, mask, 0);

	if (!bucket || (!old && nat_count_prints(bucket, hash, mask) <= !!except))
		return 0;
#pragma nounroll
	for (__u32 step = 0; step < LB_NAT_WAYS; step++) {
		__u32 number = ONCE(*nat_way_at(bucket, hash, step)) ^ print;

		if (RARELY(number <= mask) && number != except && nat_holds(old, number, tuple))
			return number;
	}
	return 0;
}

LB_STEP nat_find(const struct lb_nat_tuple *tuple)
{
	return NAT_ON && tuple ? nat_search(false, tuple, lb_nat_hash(&arena()->secret, tuple), 0)
			       : 0;
}

LB_STEP nat_find_old(const struct lb_nat_tuple *tuple)
{
	return NAT_OLD_RECORDS && tuple
		       ? nat_search(true, tuple, lb_nat_hash(&arena()->secret, tuple), 0)
		       : 0;
}

/* Copies a record into the work. False unless it was live all the while. */
LB_INLINE bool nat_copy(bool old, struct nat_work *work, __u32 number)
{
	const struct lb_nat_record *record = nat_record_at(old, number);
	__u64 state = record ? ONCE(record->state) : 0;
	const struct lb_nat_tail *tail = nat_tail_at(old, number, state);

	if (!record || !tail)
		return false;
	REREAD();
	work->record = *record;
	lb_nat_tuple_of(record, tail, state & LB_NAT_KIND, LB_NAT_CLIENT,
			&work->tuples[LB_NAT_CLIENT]);
	lb_nat_tuple_of(record, tail, state & LB_NAT_KIND, LB_NAT_BACKEND,
			&work->tuples[LB_NAT_BACKEND]);
	REREAD();
	work->record.state = ONCE(record->state);
	work->number = number;
	return state & work->record.state & LB_NAT_LIVE;
}

LB_INLINE void nat_remove_shortcut(const struct lb_nat_tuple *tuple, bool in_front)
{
	struct lb_nat_shortcuts *shortcuts =
		nat_shortcuts_at(lb_nat_hash(&arena()->secret, tuple), in_front);
	__u64 tag = lb_nat_tag(&arena()->secret, tuple);

#pragma unroll
	for (int i = 0; i < 2; i++)
		if (shortcuts && ONCE(shortcuts->pair[i].tag) == tag)
			__sync_val_compare_and_swap(&shortcuts->pair[i].tag, tag, 0);
}

LB_STEP nat_remove_shortcuts(const struct lb_nat_record *record, __u32 kind)
{
	if (!NAT_SHORTCUTS || !record)
		return 0;
#pragma unroll
	for (int side = 0; side < LB_NAT_SIDES; side++) {
		struct lb_nat_tuple tuple = { .addresses = { record->addresses[side] },
					      .ports = record->ports[side],
					      .kind = kind & LB_NAT_UDP };

		nat_remove_shortcut(&tuple, true);
		nat_remove_shortcut(&tuple, false);
	}
	return 0;
}

/* After a change to the record. */
LB_INLINE void nat_end_shortcuts(const struct lb_nat_record *record, __u32 kind)
{
	if (ONCE(record->lag))
		nat_remove_shortcuts(record, kind);
}

/* For a record's owner. */
LB_STEP nat_leave_index(__u32 number, __u32 kind, __u64 side)
{
	const struct lb_nat_record *record = nat_record_at(false, number);
	const struct lb_nat_tail *tail = nat_tail_at(false, number, kind);
	union lb_nat_bucket *bucket;
	struct lb_nat_tuple tuple;
	__u64 hash;

	if (!NAT_ON || !record || !tail)
		return 0;
	lb_nat_tuple_of(record, tail, kind, side & 1, &tuple);
	hash = lb_nat_hash(&arena()->secret, &tuple);
	bucket = nat_bucket_at(false, hash);
#pragma nounroll
	for (__u32 step = 0; bucket && step < LB_NAT_WAYS; step++) {
		__u32 *way = nat_way_at(bucket, hash, step);

		if (ONCE(*way) == lb_nat_entry(hash, NAT_MASK, number)) {
			ONCE(*way) = 0;
			break;
		}
	}
	return 0;
}

LB_INLINE void nat_unindex(__u32 number, __u32 kind)
{
	nat_leave_index(number, kind, LB_NAT_CLIENT);
	nat_leave_index(number, kind, LB_NAT_BACKEND);
}

/* Makes a record ours and empty, if it is at least so weak. */
LB_INLINE bool nat_seize(__u32 number, __u32 weakness, __u64 tick)
{
	struct lb_nat_record *record = nat_record_at(false, number);
	__u64 state = record ? ONCE(record->state) : 0;

	if (!record || nat_weakness(record, state, tick) < weakness ||
	    !nat_swap(record, state, lb_nat_state(tick, 0, LB_NAT_OWNED)))
		return false;
	if (!state)
		return true;
	nat_end_shortcuts(record, state);
	nat_unindex(number, state & LB_NAT_KIND);
	return true;
}

LB_INLINE void nat_release(__u32 number)
{
	struct lb_nat_record *record = nat_record_at(false, number);

	if (record)
		__sync_lock_test_and_set(&record->state, 0);
}

/* Ends the record that the work has a copy of, unless it has changed since. */
LB_STEP nat_retire(const struct nat_work *work)
{
	struct lb_nat_record *record = work ? nat_record_at(false, work->number) : NULL;

	if (!NAT_ON || !record ||
	    !nat_swap(record, work->record.state, lb_nat_state(work->tick, 0, LB_NAT_OWNED)))
		return false;
	nat_end_shortcuts(record, work->in.kind);
	nat_unindex(work->number, work->in.kind);
	nat_release(work->number);
	return true;
}

/* One step of the search for room. Records are tried in turn, so the next has been there longest
 * and a handshake has a whole round to finish. Tries at random get past a run of established ones.
 * A spent record is taken at once, or else the oldest of a few that give way. */
LB_STEP nat_try_room(struct nat_work *work, __u32 try)
{
	const struct lb_nat_record *record;
	__u32 number, weakness;

	if (!NAT_ON || !work)
		return false;
	number = try < NAT_TRIES_IN_TURN ? __sync_fetch_and_add(&lb_nat_control(arena())->hand, 1)
					 : bpf_get_prandom_u32();
	number = 1 + number % (__u32)(NAT_RECORDS - 1);
	record = nat_record_at(false, number);
	if (!record)
		return false;
	weakness = nat_weakness(record, ONCE(record->state), work->tick);
	if (weakness > work->weakness) {
		work->weakness = weakness;
		work->candidate = number;
	}
	work->rivals += weakness != LB_NAT_KEPT;
	if (weakness != LB_NAT_SPENT && work->rivals < (try < NAT_TRIES - 1 ? NAT_RIVALS : 1))
		return false;
	work->weakness = work->rivals = 0;
	work->number = work->candidate;
	return nat_seize(work->candidate, 1, work->tick);
}

/* Sets work->number to a record that is now ours. */
LB_INLINE bool nat_find_room(struct nat_work *work)
{
	work->weakness = work->rivals = 0;
#pragma nounroll
	for (__u32 try = 0; try < NAT_TRIES; try++)
		if (nat_try_room(work, try))
			return true;
	return false;
}

/* False if the bucket is full, or another record has the tuple too. */
LB_STEP nat_enter(const struct lb_nat_tuple *tuple, __u32 number)
{
	union lb_nat_bucket *bucket;
	__u32 step = 0;
	__u64 hash;

	if (!NAT_ON || !tuple)
		return false;
	hash = lb_nat_hash(&arena()->secret, tuple);
	bucket = nat_bucket_at(false, hash);
	if (!bucket)
		return false;
#pragma nounroll
	for (;; step++) {
		__u32 *way = nat_way_at(bucket, hash, step);

		if (step == LB_NAT_WAYS)
			return false;
		if (!ONCE(*way) &&
		    !__sync_val_compare_and_swap(way, 0, lb_nat_entry(hash, NAT_MASK, number)))
			break;
	}
	return !nat_search(false, tuple, hash, number);
}

/* Fills the record that we own from the work, and makes it live. On failure it is freed. */
LB_STEP nat_publish(struct nat_work *work)
{
	struct lb_nat_record *record = work ? nat_record_at(false, work->number) : NULL;
	struct lb_nat_tail *tail = work ? nat_tail_at(false, work->number, work->in.kind) : NULL;
	__u64 state;

	if (!NAT_ON || !record || !tail)
		return false;
#pragma unroll
	for (int side = 0; side < LB_NAT_SIDES; side++) {
		work->record.addresses[side] = work->tuples[side].addresses[0];
		work->record.ports[side] = work->tuples[side].ports;
		if (nat_is_ip6(work))
			__builtin_memcpy(tail->addresses[side], &work->tuples[side].addresses[1],
					 sizeof(tail->addresses[side]));
	}
	state = work->record.state;
	work->record.state = lb_nat_state(work->tick, 0, LB_NAT_OWNED | work->in.kind);
	*record = work->record;
	work->record.state = state;
	if (nat_enter(&work->tuples[LB_NAT_CLIENT], work->number) &&
	    nat_enter(&work->tuples[LB_NAT_BACKEND], work->number)) {
		__sync_lock_test_and_set(&record->state, state);
		return true;
	}
	nat_unindex(work->number, work->in.kind);
	nat_release(work->number);
	return false;
}

/* Brings the packet's record over from the earlier table, ahead of the daemon. */
LB_STEP nat_adopt(struct nat_work *work, __u32 number)
{
	return NAT_OLD_RECORDS && work && nat_copy(true, work, number) && nat_find_room(work) &&
	       nat_publish(work);
}

LB_INLINE bool nat_is_dead(const struct lb_nat_record *record, __u64 tick)
{
	return lb_nat_age(record->state, tick) >
	       lb_nat_lifetime(record->state,
			       nat_idle_ticks(record->service_id, record->state) + record->lag);
}

enum nat_memory {
	NAT_FORGOTTEN,
	NAT_RECALLED,
	NAT_BUSY, /* somebody is just writing its record; the packet can only be dropped */
};

/* A killed daemon may have left it so. */
LB_INLINE enum nat_memory nat_wait_for(__u32 number, __u64 tick)
{
	if (nat_seize(number, LB_NAT_SPENT, tick))
		nat_release(number);
	return NAT_BUSY;
}

/* Copies the live record of work->in, and sets the side that has sent the packet. */
LB_INLINE enum nat_memory nat_recall(struct nat_work *work)
{
	__u32 number = nat_find(&work->in);

	if (!number && NAT_OLD_RECORDS && (number = nat_find_old(&work->in))) {
		if (!nat_adopt(work, number))
			return NAT_BUSY;
		number = work->number;
	}
	if (!number)
		return NAT_FORGOTTEN;
	if (!nat_copy(false, work, number))
		return nat_wait_for(number, work->tick);
	if (lb_nat_same(&work->in, &work->tuples[LB_NAT_CLIENT]))
		work->side = LB_NAT_CLIENT;
	else if (lb_nat_same(&work->in, &work->tuples[LB_NAT_BACKEND]))
		work->side = LB_NAT_BACKEND;
	else
		return NAT_FORGOTTEN;
	if (!nat_is_dead(&work->record, work->tick))
		return NAT_RECALLED;
	nat_retire(work);
	return NAT_FORGOTTEN;
}

/* For `rate_limit`, which charges no open flow. It changes nothing. */
LB_INLINE bool nat_is_known(const struct lb_flow *flow)
{
	struct nat_work *work = nat_work();
	const struct lb_nat_record *record;

	if (!work)
		return false;
	work->in.kind = nat_kind(flow->family, flow->protocol == IPPROTO_UDP);
	work->in.ports = flow->client_port | (__u32)flow->service_port << 16;
	nat_set_addresses(&work->in, flow->client, flow->service);
	record = nat_record_at(false, nat_find(&work->in));
	return (record && record->state && !nat_is_dead(record, nat_tick())) ||
	       (NAT_OLD_RECORDS && nat_find_old(&work->in));
}

/* For peers to hear of. */
LB_INLINE void nat_note_change(__u32 number)
{
	__u32 index = NAT_BUCKETS + number / LB_NAT_BUCKET_BITS;
	union lb_nat_bucket *bits;

	if (!lb_nat_control(arena())->note_changes)
		return;
	bits = bpf_map_lookup_elem(&nat_index, &index);
	if (bits)
		__sync_fetch_and_or(&bits->words[number % LB_NAT_BUCKET_BITS / 64],
				    1ULL << number % 64);
}
