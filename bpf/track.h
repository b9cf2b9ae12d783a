/* Chooses the backend of a tracked flow: its record's, the base's or the owner's. */
#pragma once

#include "carry.h"
#include "packet.h"

/* What a packet means for its flow. The lowest bit is its enum lb_protocol. */
enum track_event {
	TRACK_OPENS = 2,
	TRACK_CLOSES = 4,
	TRACK_ONLY_ASKS = 8, /* an ICMP error, which is no sign of life */
	TRACK_RESETS = 16,   /* with TRACK_CLOSES */
	TRACK_ABSENT = 32,   /* the flow is known to have no record */
	TRACK_WATCHED = 64,  /* its slot is */
};

enum {
	/* Keeps a busy half-closed flow younger than those that have closed. */
	CLOSING_REFRESH_TICKS = 16,
	REUSE_TICKS = 900, /* a client does not take a port again sooner after closing it */
};

LB_INLINE __u32 track_event_of(enum lb_protocol protocol, __u8 tcp_flags)
{
	if (protocol == LB_UDP)
		return LB_UDP;
	if (!RARELY(tcp_flags & (TCP_SYN | TCP_FIN | TCP_RST)))
		return LB_TCP;
	if (tcp_flags & (TCP_FIN | TCP_RST))
		return tcp_flags & TCP_RST ? TRACK_CLOSES | TRACK_RESETS : TRACK_CLOSES;
	return tcp_flags & TCP_ACK ? LB_TCP : TRACK_OPENS;
}

/* `stage` is for a packet that neither opens nor closes. */
LB_INLINE __u32 phase_after(__u32 event, enum lb_stage stage)
{
	if (event & TRACK_OPENS)
		return lb_phase(LB_KIND_SYN, LB_STAGE_ONCE);
	if (event & TRACK_CLOSES)
		return lb_phase(LB_KIND_TCP, event & TRACK_RESETS ? LB_STAGE_RST : LB_STAGE_FIN);
	return lb_phase(event & LB_UDP, stage);
}

/* Whether the backend keeps its open flows of this protocol. */
LB_INLINE bool seat_keeps(const struct lb_service *service, __u32 seat, enum lb_protocol protocol)
{
	return seat < service->seat_count && backend_at(service, seat)->alive >> protocol & 1;
}

LB_INLINE __u32 refresh_ticks(const struct lb_service *service, enum lb_protocol protocol)
{
	return tracked_of(service->id)->refresh_ticks[protocol];
}

/* For a packet of an open flow. A flow that goes on after a RST was not reset by its client. */
LB_INLINE __u64 state_continued(__u64 state, __u32 event)
{
	if (event & TRACK_CLOSES)
		return (state & ~(__u64)(LB_PHASE_MASK | LB_DEFAULT)) | phase_after(event, 0);
	return (state & ~(__u64)LB_PHASE_MASK) |
	       phase_after(event,
			   lb_state_stage(state) >= LB_STAGE_FIN ? LB_STAGE_FIN : LB_STAGE_OPEN);
}

/* For a new connection on a used port, and for a flow whose backend has gone. A SYN that changes
 * nothing may be forged, so it does not make an open flow's record easy to displace. */
LB_INLINE __u64 state_restarted(__u64 state, __u32 owner, __u32 event)
{
	if (lb_state_seat(state) == owner && lb_state_stage(state) == LB_STAGE_OPEN)
		return state;
	return lb_state(0, lb_state_service(state), owner, phase_after(event, LB_STAGE_OPEN));
}

/* Most packets leave the record's cache line clean. */
LB_INLINE bool needs_change(const struct lb_service *service, __u64 from, __u64 to)
{
	__s64 age = lb_state_age(from, to >> LB_SEEN_SHIFT);

	return lb_states_differ(from, to | LB_KEYED) ||
	       age > refresh_ticks(service, lb_state_protocol(from)) ||
	       (lb_state_stage(from) != LB_STAGE_OPEN && age > CLOSING_REFRESH_TICKS);
}

/* A packet on a closed flow's port may belong to a new connection, whose SYN a flood has hidden. */
LB_STEP follows_unseen_syn(__u64 tag, __u64 state)
{
	const struct lb_counter *row = counter_row();

	return row && is_in_syn_flood(row) &&
	       (lb_state_age(state, tick_now()) > REUSE_TICKS || notes_take(tag));
}

/* For a flow with a record, given the owner with the event. Gives the seat with the enum lb_choice,
 * or 0 if the record is dead or gone. */
LB_STEP track_known(__u32 place, __u64 tag, __u32 offset, __u32 given, const struct lb_flow *flow)
{
	struct found_record found = { .place = place };
	const struct lb_service *service;
	__u32 event = number_in(given);
	bool restarts;
	__u64 state;

	if (!flow || !ARENA_FIND(offset, &service) || !record_read_live(service, tag, &found))
		return 0;
	if (RARELY(ONCE(found.record->tag) != tag) && !((found.record->tag ^ tag) >> LB_SLOT_BITS))
		ONCE(found.record->tag) = tag; /* its slot under the new geometry */
	restarts = event & TRACK_OPENS ||
		   !seat_keeps(service, lb_state_seat(found.state), event & LB_UDP);
	state = restarts ? state_restarted(found.state, seat_in(given), event)
			 : state_continued(found.state, event);
	if (RARELY(lb_state_stage(state) == LB_STAGE_FIN) &&
	    !(event & (TRACK_CLOSES | TRACK_ONLY_ASKS)) && follows_unseen_syn(tag, found.state))
		state ^= LB_STAGE_FIN ^ LB_STAGE_OPEN;
	state = lb_state_seen_at(state & ~(__u64)LB_REMOTE, tick_now());
	if (lb_state_seat(state) && !(event & TRACK_ONLY_ASKS) &&
	    needs_change(service, found.state, state))
		record_change(&found, state, flow);
	return seat_with(lb_state_seat(state), restarts ? LB_CHOICE_NEW : LB_CHOICE_RECORD);
}

/* The base entry of the running watch that an unrecorded flow follows, or 0. */
LB_INLINE __u32 running_watch(const struct lb_service *service, __u32 base_slot,
			      enum lb_protocol protocol)
{
	const __u16 *entry;
	__u32 watch;

	if (!service->use_base[protocol] ||
	    !ARENA_FIND(service->base + (__u64)base_slot * sizeof(*entry), &entry))
		return 0;
	watch = ONCE(*entry);
	return watch & LB_COHORT_MASK ? watch : 0;
}
