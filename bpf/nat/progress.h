/* Follows a connection's progress from both sides. No sequence window is kept, so nothing that a
 * forged segment does is final: an established connection that goes on talking undoes a reset. */
#pragma once

#include "table.h"

enum {
	PROXY_FIXED = 16,
	NAT_CHECK_BITS = 0xffff << LB_NAT_CHECK_SHIFT,
	NAT_NEWS_SHIFT = 3,
};

LB_INLINE __u32 proxy_header_size(const struct nat_work *work)
{
	return PROXY_FIXED + (nat_is_ip6(work) ? 2 * 16 : 2 * 4) + sizeof(work->in.ports);
}

LB_INLINE bool nat_is_syn(const struct nat_work *work)
{
	return !nat_is_udp(work) &&
	       (work->header.tcp.flags & (TCP_SYN | TCP_ACK | TCP_RST | TCP_FIN)) == TCP_SYN;
}

/* A lone request and its answer, as in DNS, are not worth keeping under pressure. */
LB_INLINE __u64 after_datagram(__u64 state, enum lb_nat_side side)
{
	if (side == LB_NAT_CLIENT || state & LB_NAT_ANSWERED)
		return state | LB_NAT_OPEN;
	return state | LB_NAT_ANSWERED;
}

/* The backend may also have forgotten an open connection, and be taking a new one in its place. */
LB_INLINE __u64 after_syn_ack(__u64 state, const struct tcp_header *tcp)
{
	__u64 check = (bpf_ntohl(tcp->sequence) + 1) >> 16;

	if (check != lb_nat_check(state))
		state &= ~(__u64)(NAT_CHECK_BITS | LB_NAT_FINS);
	if (state & LB_NAT_PROXIED)
		state |= LB_NAT_HEADER_DUE;
	return state | check << LB_NAT_CHECK_SHIFT | LB_NAT_ANSWERED;
}

/* Only a client that has seen the backend's answer can make a record one that stays. */
LB_INLINE bool ends_handshake(__u64 state, const struct tcp_header *tcp)
{
	return state & LB_NAT_ANSWERED &&
	       (__u16)((bpf_ntohl(tcp->acknowledgement) >> 16) - lb_nat_check(state)) <= 1;
}

LB_INLINE __u64 after_segment(__u64 state, enum lb_nat_side side, const struct tcp_header *tcp)
{
	bool from_client = side == LB_NAT_CLIENT;

	if (tcp->flags & TCP_RST)
		return state | LB_NAT_RESET | (from_client ? 0 : LB_NAT_ANSWERED);
	if (!(tcp->flags & TCP_ACK))
		return state;
	if (tcp->flags & TCP_SYN)
		return from_client ? state : after_syn_ack(state, tcp);
	if (state & LB_NAT_OPEN || (from_client && ends_handshake(state, tcp)))
		state = (state | LB_NAT_OPEN) & ~(__u64)LB_NAT_RESET;
	if (tcp->flags & TCP_FIN)
		state |= from_client ? LB_NAT_CLIENT_FIN : LB_NAT_BACKEND_FIN;
	return state;
}

/* A SYN on an open connection may be forged, so there only the backend's answer counts. */
LB_INLINE void learn_stream_start(struct nat_work *work, struct lb_nat_record *record)
{
	const struct tcp_header *tcp = &work->header.tcp;

	if (!(tcp->flags & TCP_SYN) || !(work->record.state & LB_NAT_PROXIED))
		return;
	if (work->side == LB_NAT_BACKEND)
		work->record.stream_start =
			bpf_ntohl(tcp->acknowledgement) + proxy_header_size(work);
	else if (!(work->record.state & LB_NAT_OPEN))
		work->record.stream_start = bpf_ntohl(tcp->sequence) + 1;
	record->stream_start = work->record.stream_start;
}

/* True eight to sixteen times in an idle timeout, and for each record at other times. */
LB_INLINE bool nat_is_news(__u32 number, __u64 tick, __u64 age, __u32 idle_ticks)
{
	__u64 now = tick + number * 0x9e3779b1U;

	return (now ^ (now - age)) > idle_ticks >> NAT_NEWS_SHIFT;
}

/* Swaps a state for the one that a packet has led to. */
LB_INLINE bool nat_move_on(struct lb_nat_record *record, __u32 number, __u64 was, __u64 state,
			   __u64 tick)
{
	__s64 age = lb_nat_age(was, tick);

	if (!nat_swap(record, was, lb_nat_seen_at(state & ~(__u64)LB_NAT_REMOTE, tick)))
		return false;
	if (state != was)
		nat_end_shortcuts(record, state);
	if (state & LB_NAT_OPEN && lb_nat_control(arena())->note_changes &&
	    (state != was ||
	     (age > 0 && nat_is_news(number, tick, age, nat_idle_ticks(record->service_id, was)))))
		nat_note_change(number);
	return true;
}

LB_INLINE __u64 after_packet(__u64 state, const struct nat_work *work)
{
	const struct tcp_header *tcp = &work->header.tcp;

	if (nat_is_udp(work))
		return after_datagram(state, work->side);
	if (work->side == LB_NAT_BACKEND &&
	    (tcp->flags & (TCP_SYN | TCP_RST | TCP_ACK)) == TCP_ACK &&
	    (__s32)(bpf_ntohl(tcp->acknowledgement) - work->record.stream_start) >= 0)
		state &= ~(__u64)LB_NAT_HEADER_DUE;
	return after_segment(state, work->side, tcp);
}

enum nat_advance {
	NAT_UNCHANGED,
	NAT_CHANGED,
	NAT_OVERTAKEN /* by the other side's packet; the work has the new state */
};

LB_STEP nat_try_advance(struct nat_work *work)
{
	struct lb_nat_record *record = work ? nat_record_at(false, work->number) : NULL;
	__u64 was, state;

	if (!NAT_ON || !record)
		return NAT_UNCHANGED;
	if (!nat_is_udp(work))
		learn_stream_start(work, record);
	was = work->record.state;
	state = after_packet(was, work);
	if (state == was && lb_nat_age(was, work->tick) < LB_NAT_LAG && !(was & LB_NAT_REMOTE))
		return NAT_UNCHANGED;
	work->record.state = state;
	if (nat_move_on(record, work->number, was, state, work->tick))
		return NAT_CHANGED;
	was = ONCE(record->state);
	if (!(was & LB_NAT_LIVE) ||
	    record->ports[LB_NAT_CLIENT] != work->record.ports[LB_NAT_CLIENT] ||
	    record->addresses[LB_NAT_CLIENT] != work->record.addresses[LB_NAT_CLIENT])
		return NAT_UNCHANGED;
	work->record.state = was;
	return NAT_OVERTAKEN;
}

/* Takes in a segment or datagram of a known connection. True if that changed the record. */
LB_INLINE bool nat_advance(struct nat_work *work)
{
	int result = nat_try_advance(work);

	return (result == NAT_OVERTAKEN ? nat_try_advance(work) : result) == NAT_CHANGED;
}

/* The same for the fast path, and only for the ordinary steps of a handshake or a close. False
 * leaves the record as it was. The sequence number is in the lower half of `numbers`, and the
 * acknowledgement in the upper. */
LB_STEP nat_advance_plain(__u32 number, __u32 side, __u32 flags, __u64 numbers)
{
	struct tcp_header tcp = { .sequence = numbers,
				  .acknowledgement = numbers >> 32,
				  .flags = flags };
	struct lb_nat_record *record = nat_record_at(false, number);
	__u64 was, tick = nat_tick();

	if (!NAT_ON || !record)
		return false;
	was = ONCE(record->state);
	if ((was & (LB_NAT_LIVE | LB_NAT_REMOTE | LB_NAT_HEADER_DUE)) != LB_NAT_LIVE ||
	    lb_nat_age(was, tick) > lb_nat_lifetime(was, nat_idle_ticks(record->service_id, was)))
		return false;
	if (flags & TCP_SYN && (side == LB_NAT_CLIENT || !(flags & TCP_ACK) ||
				was & (LB_NAT_OPEN | LB_NAT_PROXIED) || lb_nat_is_closed(was)))
		return false;
	return nat_move_on(record, number, was,
			   was & LB_NAT_UDP ? after_datagram(was, side)
					    : after_segment(was, side, &tcp),
			   tick);
}
