/* Chooses the backend of a tracked flow: its record's, the base's or the owner's. */
#pragma once

#include "packet.h"
#include "records.h"

/* What a packet means for its flow. The lowest bit is its enum lb_protocol. */
enum track_event {
	TRACK_OPENS = 2,
	TRACK_CLOSES = 4,
	TRACK_ONLY_ASKS = 8, /* an ICMP error, which is no sign of life */
};

enum {
	TRACK_UNKNOWN = 0,
	CHOICE_SHIFT = 16,           /* a result is a seat | enum lb_choice << CHOICE_SHIFT */
	CLOSING_REFRESH_TICKS = 1000 /* keeps a busy half-closed flow from looking closed */
};

LB_INLINE __u32 track_event_of(enum lb_protocol protocol, __u8 tcp_flags)
{
	if (protocol == LB_UDP)
		return LB_UDP;
	if (!RARELY(tcp_flags & (TCP_SYN | TCP_FIN | TCP_RST)))
		return LB_TCP;
	if (tcp_flags & (TCP_FIN | TCP_RST))
		return TRACK_CLOSES;
	return tcp_flags & TCP_ACK ? LB_TCP : TRACK_OPENS;
}

LB_INLINE __u64 flow_tag(const struct lb_hash_key *secret, const struct lb_flow *flow, __u32 slot)
{
	__u64 rest =
		flow->client_port | (__u32)flow->service_port << 16 | (__u64)flow->protocol << 32;
	__u64 x;

	if (flow->family == 4) {
		x = lb_mix((flow->client[0] | flow->service[0] << 32) ^ secret->word[0]);
	} else {
		x = lb_mix(flow->client[0] ^ secret->word[0]);
		x = lb_mix((x ^ x >> 32) + flow->client[1]);
		x = lb_mix((x ^ x >> 32) + flow->service[0]);
		x = lb_mix((x ^ x >> 32) + flow->service[1]);
	}
	return (lb_mix(((x ^ x >> 32) + secret->word[1]) ^ rest) & ~(__u64)LB_SLOT_MASK) | slot;
}

LB_INLINE enum lb_phase phase_after(__u32 event)
{
	if (event & LB_UDP)
		return LB_PHASE_UDP;
	if (event & TRACK_OPENS)
		return LB_PHASE_SYN;
	return event & TRACK_CLOSES ? LB_PHASE_CLOSING : LB_PHASE_OPEN;
}

LB_INLINE bool seat_is_alive(struct lb_header *header, __u32 offset,
			     const struct lb_service *service, __u32 seat)
{
	const struct lb_backend *backend = backend_at(header, offset, seat);

	return backend && seat < service->seat_count && backend->alive;
}

LB_INLINE int track_result(__u32 seat, enum lb_choice choice)
{
	return seat | choice << CHOICE_SHIFT;
}

/* Writes the flow's record, in the place of a dead one if it has that. */
LB_INLINE bool track_record(__u64 tag, __u64 mask, __u64 state, __u64 tick)
{
	struct lb_record *record = record_find(tag, mask);

	if (record) {
		__u64 old = ONCE(record->state);

		if (!((ONCE(record->tag) ^ tag) & mask) && record_swap(record, old, state)) {
			ONCE(record->tag) = tag;
			return true;
		}
	}
	/* A second try, for when another CPU has just taken the same place. */
	if (record_insert(tag, state, tick))
		return true;
	if (record_insert(tag, state, tick))
		return true;
	count(LB_COUNTER_TABLE_FULL, 0);
	return false;
}

/* For a flow without a live record. */
LB_STEP track_unknown(__u64 tag, __u32 offset, __u32 base_slot, __u32 owner, __u32 event)
{
	struct lb_header *header = arena_open();
	const struct lb_service *service = header ? arena_at(header, offset) : NULL;
	__u32 base = LB_NOBODY, seat;
	bool wanted;
	__u64 tick;

	if (!service)
		return track_result(owner, LB_CHOICE_NEW);
	wanted = service->always[event & LB_UDP];
	if (service->use_base[event & LB_UDP]) {
		const __u16 *entry = arena_at(header, service->base + (__u64)base_slot * 2);
		__u32 watch = entry ? ONCE(*entry) : 0;

		/* Once a watch has settled, the owner's flows need no record. */
		if (watch & LB_COHORT_MASK) {
			wanted = true;
			if (seat_is_alive(header, offset, service, watch >> LB_COHORT_BITS))
				base = watch >> LB_COHORT_BITS;
		}
	}
	seat = base && !(event & TRACK_OPENS) ? base : owner;
	tick = clock_now(header) >> LB_TICK_SHIFT;
	/* Without a record, the packets after a SYN will go to the base, so it must too. */
	if (seat && wanted && !(event & TRACK_ONLY_ASKS) &&
	    !track_record(tag, service->tag_mask,
			  lb_state(tick, service->id, seat, phase_after(event)), tick) &&
	    base)
		seat = base;
	return track_result(seat, seat == owner ? LB_CHOICE_NEW : LB_CHOICE_BASE);
}

/* Most packets leave the record's cache line clean. */
LB_INLINE void record_refresh(struct lb_record *record, __u64 state, __u64 tick, __u32 idle,
			      __u32 event)
{
	enum lb_phase was = lb_state_phase(state);
	enum lb_phase phase = was == LB_PHASE_CLOSING ? was : phase_after(event);
	__s64 age = lb_state_age(state, tick);

	if (RARELY(phase != was || age > idle >> LB_REFRESH_SHIFT ||
		   (was == LB_PHASE_CLOSING && age > CLOSING_REFRESH_TICKS)))
		record_swap(record, state,
			    lb_state(tick, lb_state_service(state), lb_state_seat(state), phase));
}

/* For a new connection on a used port, and for a flow whose backend has gone. A SYN that changes
 * nothing may be forged, so it does not make an open flow's record easy to evict. */
LB_INLINE void record_restart(struct lb_record *record, __u64 state, __u64 tick, __u32 owner,
			      __u32 event)
{
	bool stays_open = lb_state_seat(state) == owner && lb_state_phase(state) == LB_PHASE_OPEN;

	record_swap(record, state,
		    lb_state(tick, lb_state_service(state), owner,
			     stays_open ? LB_PHASE_OPEN : phase_after(event)));
}

/* For a flow with a live record; else TRACK_UNKNOWN. */
LB_STEP track_known(__u64 tag, __u32 offset, __u32 owner, __u32 event)
{
	struct lb_header *header = arena_open();
	const struct lb_service *service = header ? arena_at(header, offset) : NULL;
	struct lb_record *record;
	__u64 tick, state, found;
	__u32 idle;

	if (!service)
		return track_result(owner, LB_CHOICE_NEW);
	tick = clock_now(header) >> LB_TICK_SHIFT;
	record = record_find(tag, service->tag_mask);
	if (!record)
		return TRACK_UNKNOWN;
	state = ONCE(record->state);
	found = ONCE(record->tag);
	idle = header->idle_ticks[service->id & (LB_SERVICE_IDS - 1)][event & LB_UDP];
	if (RARELY(!lb_state_seat(state) || lb_state_service(state) != service->id ||
		   lb_state_age(state, tick) > lb_lifetime(idle) ||
		   (found ^ tag) & service->tag_mask))
		return TRACK_UNKNOWN;
	if (RARELY(found != tag))
		ONCE(record->tag) = tag; /* its slot under the new geometry */
	if (RARELY(event & TRACK_OPENS ||
		   !seat_is_alive(header, offset, service, lb_state_seat(state)))) {
		if (owner && !(event & TRACK_ONLY_ASKS))
			record_restart(record, state, tick, owner, event);
		return track_result(owner, LB_CHOICE_NEW);
	}
	if (!(event & TRACK_ONLY_ASKS))
		record_refresh(record, state, tick, idle, event);
	return track_result(lb_state_seat(state), LB_CHOICE_RECORD);
}
