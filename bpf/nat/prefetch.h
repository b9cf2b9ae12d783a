/* A new connection touches up to eight cache lines that nobody has used lately. Read one after the
 * other they take most of its time, so they are first asked for all at once. This only guesses at
 * the port and the record, and changes neither. */
#pragma once

#include "../choose.h"
#include "ports.h"

LB_INLINE __u64 nat_hash_of_side(const struct lb_nat_record *record, const struct lb_nat_tail *tail,
				 enum lb_nat_side side)
{
	struct lb_nat_tuple tuple;

	lb_nat_tuple_of(record, tail, record->state & LB_NAT_KIND, side, &tuple);
	return lb_nat_hash(&arena()->secret, &tuple);
}

LB_INLINE void nat_touch_entry(__u64 hash, __u32 step)
{
	union lb_nat_bucket *bucket = nat_bucket_at(false, hash);

	if (bucket)
		ONCE(*nat_way_at(bucket, hash, step));
}

LB_INLINE void nat_touch_shortcuts(__u64 hash)
{
	const struct lb_nat_shortcuts *shortcuts =
		NAT_SHORTCUTS ? nat_shortcuts_at(hash, false) : NULL;

	if (shortcuts)
		ONCE(shortcuts->pair[0].tag);
}

LB_INLINE void nat_guess_reply(struct nat_work *work, const struct lb_service *service,
			       const struct lb_flow *flow)
{
	struct lb_decision decision = { 0 };
	const struct lb_nat_pool *pool;
	const __u32 *cursor;

	choose_slot(service, flow, &decision);
	choose_owner(service, &decision);
	nat_draft_reply(work, service, backend_at(service, decision.seat));
	if (!(service->nat & LB_NAT_SOURCE_TOO) ||
	    !ARENA_FIND(service->words[LB_FEATURE_NAT], &pool))
		return;
	cursor = nat_cursor(&work->tuples[LB_NAT_BACKEND]);
	if (cursor && pool->port_count)
		nat_pool_pick(pool, *cursor, &work->tuples[LB_NAT_BACKEND]);
}

/* It overwrites the work's backend tuple. */
LB_STEP nat_prefetch(const struct lb_packet *pkt, struct nat_work *work)
{
	const struct lb_nat_record *victim;
	const struct lb_service *service;
	const struct lb_nat_tail *tail;
	__u32 next;

	if (!NAT_ON || !pkt || !work || !ARENA_FIND(pkt->decision.service, &service))
		return 0;
	nat_guess_reply(work, service, &pkt->flow);
	work->hashes[0] = lb_nat_hash(&arena()->secret, &work->tuples[LB_NAT_BACKEND]);
	work->hashes[1] = lb_nat_hash(&arena()->secret, &work->in);
	next = 1 + ONCE(lb_nat_control(arena())->hand) % (__u32)(NAT_RECORDS - 1);
	victim = nat_record_at(false, next);
	tail = victim ? nat_tail_at(false, next, victim->state) : NULL;
	if (!tail)
		return 0;
	work->hashes[2] = nat_hash_of_side(victim, tail, LB_NAT_CLIENT);
	work->hashes[3] = nat_hash_of_side(victim, tail, LB_NAT_BACKEND);
	REREAD();
	nat_touch_entry(work->hashes[0], 0);
	nat_touch_entry(work->hashes[1], 0);
	nat_touch_entry(work->hashes[2], 0);
	nat_touch_entry(work->hashes[3], 0);
	nat_touch_entry(work->hashes[0], LB_NAT_WAYS / 2);
	nat_touch_entry(work->hashes[1], LB_NAT_WAYS / 2);
	nat_touch_shortcuts(work->hashes[0]);
	nat_touch_shortcuts(work->hashes[1]);
	return 0;
}
