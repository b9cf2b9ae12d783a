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
	CLOSING_REFRESH_TICKS = 1000
}; /* keeps a busy half-closed flow from looking closed */

/* What track_flow() gives, packed into the 32 bits that a step can return. */
union track_result {
	struct {
		__u32 seat : 14;
		__u32 fallback : 14; /* where the flow goes if it cannot be recorded */
		__u32 choice : 3;    /* enum lb_choice */
		__u32 needs_record : 1;
	};
	int packed;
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

LB_INLINE __u64 flow_tag(const struct lb_flow *flow, __u32 slot)
{
	const struct lb_hash_key *secret = &arena()->secret;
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

LB_INLINE bool seat_is_alive(const struct lb_service *service, __u32 seat)
{
	return seat < service->seat_count && backend_at(service, seat)->alive;
}

LB_INLINE int track_done(__u32 seat, enum lb_choice choice)
{
	return (union track_result){ .seat = seat, .choice = choice }.packed;
}

/* For a flow without a live record. */
LB_INLINE union track_result track_unknown(const struct lb_service *service, __u32 base_slot,
					   __u32 owner, __u32 event)
{
	bool wanted = service->always[event & LB_UDP];
	__u32 base = LB_NOBODY, watch = 0, seat;
	const __u16 *entry;

	if (service->use_base[event & LB_UDP] &&
	    ARENA_FIND(service->base + (__u64)base_slot * sizeof(*entry), &entry))
		watch = ONCE(*entry);
	/* Once a watch has settled, the owner's flows need no record. */
	if (watch & LB_COHORT_MASK) {
		wanted = true;
		if (seat_is_alive(service, watch >> LB_COHORT_BITS))
			base = watch >> LB_COHORT_BITS;
	}
	seat = base && !(event & TRACK_OPENS) ? base : owner;
	/* Without a record, the packets after a SYN will go to the base, so it must too. */
	return (union track_result){ .seat = seat,
				     .fallback = base ? base : seat,
				     .choice = seat == owner ? LB_CHOICE_NEW : LB_CHOICE_BASE,
				     .needs_record = seat && wanted && !(event & TRACK_ONLY_ASKS) };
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

LB_INLINE __u32 service_idle_ticks(const struct lb_service *service, __u32 event)
{
	return arena()->idle_ticks[service->id & (LB_SERVICE_IDS - 1)][event & LB_UDP];
}

/* For a flow with a live record. */
LB_INLINE int track_known(const struct lb_service *service, struct lb_record *record, __u64 state,
			  __u32 owner, __u32 event)
{
	__u64 tick = clock_now() >> LB_TICK_SHIFT;

	if (event & TRACK_OPENS || !seat_is_alive(service, lb_state_seat(state))) {
		if (owner && !(event & TRACK_ONLY_ASKS))
			record_restart(record, state, tick, owner, event);
		return track_done(owner, LB_CHOICE_NEW);
	}
	if (!(event & TRACK_ONLY_ASKS))
		record_refresh(record, state, tick, service_idle_ticks(service, event), event);
	return track_done(lb_state_seat(state), LB_CHOICE_RECORD);
}

/* Gives a union track_result. A flow's dead record is used again; a new one is left to the caller,
 * since a further call from here would not fit the stack. */
LB_STEP track_flow(__u64 tag, __u32 offset, __u32 base_slot, __u32 owner, __u32 event)
{
	const struct lb_service *service;
	union track_result result;
	struct lb_record *record;
	__u64 tick, state = 0;

	if (!ARENA_FIND(offset, &service))
		return track_done(owner, LB_CHOICE_NEW);
	record = record_find(tag, service->tag_mask);
	tick = clock_now() >> LB_TICK_SHIFT;
	if (record) {
		state = ONCE(record->state);
		if ((ONCE(record->tag) ^ tag) & service->tag_mask)
			record = NULL; /* another flow has just taken it */
		else if (RARELY(ONCE(record->tag) != tag))
			ONCE(record->tag) = tag; /* its slot under the new geometry */
	}
	if (record && lb_state_seat(state) && lb_state_service(state) == service->id &&
	    lb_state_age(state, tick) <= lb_lifetime(service_idle_ticks(service, event)))
		return track_known(service, record, state, owner, event);
	result = track_unknown(service, base_slot, owner, event);
	if (record && result.needs_record &&
	    record_swap(record, state,
			lb_state(tick, service->id, result.seat, phase_after(event)))) {
		ONCE(record->tag) = tag;
		result.needs_record = false;
	}
	return result.packed;
}

/* The second try is for when another CPU has just taken the same place. */
LB_INLINE bool track_record(const struct lb_service *service, __u64 tag, __u32 seat, __u32 event)
{
	__u64 state = lb_state(clock_now() >> LB_TICK_SHIFT, service->id, seat, phase_after(event));
	int result = record_insert(tag, state);

	if (result == RECORD_RACED)
		result = record_insert(tag, state);
	if (result != RECORD_INSERTED)
		count(LB_COUNTER_TABLE_FULL, 0);
	return result == RECORD_INSERTED;
}

/* A short cut for the commonest tracked packet: one in the middle of a flow whose record needs no
 * change. Gives its seat, or LB_NOBODY to leave the packet to track_flow(). */
LB_INLINE __u32 track_unchanged(const struct lb_service *service, __u64 tag,
				enum lb_protocol protocol)
{
	const struct lb_record *record = table_find(false, tag, ~0ULL);
	__u64 state;

	if (RARELY(!record))
		return LB_NOBODY;
	state = ONCE(record->state);
	if (RARELY(ONCE(record->tag) != tag || lb_state_phase(state) != phase_after(protocol) ||
		   lb_state_service(state) != service->id ||
		   lb_state_age(state, clock_now() >> LB_TICK_SHIFT) >
			   service_idle_ticks(service, protocol) >> LB_REFRESH_SHIFT ||
		   !seat_is_alive(service, lb_state_seat(state))))
		return LB_NOBODY;
	return lb_state_seat(state);
}
