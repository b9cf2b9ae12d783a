/* Finds the address and port from which a new connection reaches its backend.
 *
 * A port is taken only towards one address and port of one backend, so the index is all the
 * bookkeeping there is. A cursor for each backend goes round the pool, which makes the next port
 * the one that has rested longest. */
#pragma once

#include "../match.h"
#include "table.h"

enum {
	NAT_PORTS_IN_TURN = 8,
	NAT_PORT_RIVALS = 3,
	NAT_PORT_TRIES = 128,
	NAT_PORT_STRIDE = 65537, /* a prime that is above any number of ports */
	NAT_PAGE_CURSORS = LB_NAT_PAGE / sizeof(__u32),
};

LB_INLINE __u32 *nat_cursor(const struct lb_nat_tuple *reply)
{
	struct lb_flow backend = nat_flow_of(reply);
	__u64 hash = lb_mix(lb_mix(backend.client[0] + backend.client_port + reply->kind) +
			    backend.client[1]) >>
		     32;
	__u32 page = hash / NAT_PAGE_CURSORS % LB_NAT_CURSOR_PAGES;
	__u32 *cursors = bpf_map_lookup_elem(&nat_pages, &page);

	return cursors ? &cursors[hash % NAT_PAGE_CURSORS] : NULL;
}

LB_INLINE __u32 nat_next_turn(const struct lb_nat_tuple *reply)
{
	__u32 *cursor = nat_cursor(reply);

	return cursor ? __sync_fetch_and_add(cursor, 1) : 0;
}

LB_INLINE __be16 nat_pool_port(const struct lb_nat_pool *pool, __u32 index)
{
#pragma unroll
	for (int i = 0; i < LB_NAT_RANGES - 1; i++) {
		if (index < pool->ranges[i].count)
			return bpf_htons(pool->ranges[i].first + index * pool->port_step);
		index -= pool->ranges[i].count;
	}
	return bpf_htons(pool->ranges[LB_NAT_RANGES - 1].first + index * pool->port_step);
}

/* The backend's tuple, as it is unless the pool gives another source or port. */
LB_INLINE void nat_draft_reply(struct nat_work *work, const struct lb_service *service,
			       const struct lb_backend *backend)
{
	struct lb_nat_tuple *reply = &work->tuples[LB_NAT_BACKEND];
	const __u64 *source =
		service->nat & LB_NAT_SOURCE_TOO ? backend->addresses : work->in.addresses;
	__u64 address[2] = { backend->addresses[2], backend->addresses[3] };

	if (!nat_is_ip6(work))
		address[0] = backend->addresses[0] >> 32;
	reply->kind = work->in.kind;
	nat_set_addresses(reply, address, source);
	reply->ports = (backend->port ?: work->in.ports >> 16) | work->in.ports << 16;
}

/* Sets where the backend's replies go. */
LB_INLINE void nat_pool_pick(const struct lb_nat_pool *pool, __u64 turn, struct lb_nat_tuple *reply)
{
	if (pool->source_count) {
		__u64 source = turn % pool->source_count;

		OPAQUE(source);
		nat_set_addresses(reply, nat_flow_of(reply).client,
				  pool->sources[source & (LB_NAT_SOURCES - 1)]);
		turn /= pool->source_count;
	}
	reply->ports = (__u16)reply->ports | nat_pool_port(pool, turn % pool->port_count) << 16;
}

/* The offset of the service that a tuple's packets are addressed to, or 0. */
LB_STEP nat_service_of(const struct lb_nat_tuple *tuple)
{
	struct lb_flow flow;

	if (!NAT_ON || !tuple)
		return 0;
	flow = nat_flow_of(tuple);
	return service_of_briefly(&flow);
}

LB_INLINE bool nat_is_kept_in_old(const struct nat_work *work)
{
	__u32 number = NAT_OLD_RECORDS ? nat_find_old(&work->tuples[LB_NAT_BACKEND]) : 0;
	const struct lb_nat_record *record = number ? nat_record_at(true, number) : NULL;

	return record && nat_weakness(record, record->state, work->tick) != LB_NAT_SPENT;
}

/* Whether the work's backend tuple is free, or is that of a record that is at least so weak. Such a
 * record becomes ours, in work->number. One that is less weak may become the candidate. */
LB_INLINE bool nat_take_port(struct nat_work *work, __u32 wanted)
{
	const struct lb_nat_record *record;
	__u32 weakness;

	if (nat_is_kept_in_old(work))
		return false;
	work->number = nat_find(&work->tuples[LB_NAT_BACKEND]);
	record = nat_record_at(false, work->number);
	if (!work->number || !record)
		return true;
	weakness = nat_weakness(record, ONCE(record->state), work->tick);
	if (weakness >= wanted)
		return nat_seize(work->number, 1, work->tick);
	work->rivals += weakness != LB_NAT_KEPT;
	if (weakness > work->weakness) {
		work->weakness = weakness;
		work->candidate = work->turn;
	}
	return false;
}

/* Try 0 leaves the client its own port. Later ones go in turn, and then in strides, which get past
 * a run of established connections. In a flood no port has rested, and the oldest of a few is
 * taken. */
LB_STEP nat_try_port(struct nat_work *work, __u32 pool_offset, __u32 try)
{
	const struct lb_nat_pool *pool;
	struct lb_nat_tuple *reply;
	__u32 wanted = try ? LB_NAT_QUIET : LB_NAT_SPENT;

	if (!NAT_ON || !work || !ARENA_FIND(pool_offset, &pool) || (try && !pool->port_count))
		return false;
	reply = &work->tuples[LB_NAT_BACKEND];
	if (try <= 1) {
		work->weakness = LB_NAT_KEPT;
		work->rivals = 0;
	}
	if (work->rivals == NAT_PORT_RIVALS || (work->rivals && try == NAT_PORT_TRIES)) {
		work->turn = work->candidate;
		work->weakness = work->rivals = 0;
		wanted = 1;
	} else if (try) {
		work->turn = try <= NAT_PORTS_IN_TURN ? nat_next_turn(reply)
						      : work->turn + NAT_PORT_STRIDE;
	}
	if (try) {
		nat_pool_pick(pool, work->turn, reply);
		/* Where the source is a service address too, replies must not look like clients. */
		if (nat_service_of(reply))
			return false;
	}
	return nat_take_port(work, wanted);
}

/* Completes the backend's tuple. Under `nat` the client keeps its own port, unless it is using that
 * towards another service address with the same backend. */
LB_INLINE bool nat_find_port(struct nat_work *work, const struct lb_service *service)
{
	if (!(service->nat & LB_NAT_SOURCE_TOO) && nat_try_port(work, 0, 0))
		return true;
#pragma nounroll
	for (__u32 try = 1; try <= NAT_PORT_TRIES; try++)
		if (nat_try_port(work, service->words[LB_FEATURE_NAT], try))
			return true;
	return false;
}
