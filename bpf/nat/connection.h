/* What is to become of a packet under NAT, once work->in says which connection it belongs to. This
 * makes and changes records, and leaves the frame as it is. */
#pragma once

#include "../choose.h"
#include "../persist.h"
#include "../reply.h"
#include "prefetch.h"
#include "progress.h"
#include "read.h"
#include "way.h"

enum {
	NAT_RESET_PACE = LB_COUNTERS_OF_NAT,
	NAT_RESET_INTERVAL = 1000000, /* nanoseconds, on each CPU */
	NAT_RESET_BURST = 250,
};

LB_INLINE enum lb_protocol nat_protocol(const struct nat_work *work)
{
	return nat_is_udp(work) ? LB_UDP : LB_TCP;
}

/* Names the backend for a new connection. The fast path has not asked the table yet. */
LB_INLINE void nat_choose(struct lb_packet *pkt)
{
	const struct lb_service *service;

	if (pkt->decision.choice == LB_CHOICE_QUIC || !ARENA_FIND(pkt->decision.service, &service))
		return;
	choose_slot(service, &pkt->flow, &pkt->decision);
	choose_owner(service, &pkt->decision);
	pkt->decision.seat = persist_choose(service, &pkt->flow, pkt->decision.owner);
	pkt->decision.choice =
		pkt->decision.seat == pkt->decision.owner ? LB_CHOICE_NEW : LB_CHOICE_PERSISTENT;
}

LB_INLINE void nat_draft(struct nat_work *work, const struct lb_service *service, __u32 seat)
{
	__u32 flags = LB_NAT_LIVE | work->in.kind;

	if (service->nat & LB_NAT_PROXY && !nat_is_udp(work))
		flags |= LB_NAT_PROXIED | LB_NAT_HEADER_DUE;
	work->tuples[LB_NAT_CLIENT] = work->in;
	nat_draft_reply(work, service, backend_at(service, seat));
	work->record.state = lb_nat_state(work->tick, 0, flags);
	work->record.stream_start = bpf_ntohl(work->header.tcp.sequence) + 1;
	work->record.service_id = service->id;
	work->record.seat = seat;
	work->record.lag = 0;
	work->side = LB_NAT_CLIENT;
}

/* Makes a record for the backend that the decision names. */
LB_STEP nat_open(struct xdp_md *ctx, struct lb_packet *pkt, struct nat_work *work)
{
	const struct lb_service *service;
	const struct lb_backend *backend;

	if (!NAT_ON || !pkt || !work || !ARENA_FIND(pkt->decision.service, &service))
		return LB_DROP_NO_BACKEND;
	backend = backend_at(service, pkt->decision.seat);
	if (backend->method != LB_SEND_NAT)
		return backend->method == LB_SEND_NOBODY ? LB_DROP_NO_BACKEND : LB_DROP_NO_NEXT_HOP;
	if (!nat_read_way(ctx, pkt->ip.inner.start, &work->record.way))
		return LB_DROP_MALFORMED;
	nat_draft(work, service, pkt->decision.seat);
	work->record.mtu = nat_read_mtu(ctx);
	if (!nat_find_port(work, service))
		return LB_DROP_NAT_NO_PORT;
	if (!(work->number || nat_find_room(work)) || !nat_publish(work))
		return LB_DROP_NAT_TABLE_FULL;
	count_opened(backend);
	work->path = *backend;
	return LB_FORWARDED;
}

/* For a client's packet that has no connection, or none that can go on. */
LB_STEP nat_refuse(const struct lb_packet *pkt, const struct nat_work *work)
{
	if (!NAT_ON || !pkt || !work || work->role == NAT_LATER_PIECE)
		return LB_DROP_UNKNOWN_FRAGMENT;
	if (work->role == NAT_ERROR || work->header.tcp.flags & TCP_RST || pkt->ip.is_piece ||
	    !may_answer(&pkt->ip) || lb_nat_control(arena())->catching_up ||
	    !pace_allows(NAT_RESET_PACE, clock_now(), NAT_RESET_INTERVAL, NAT_RESET_BURST))
		return LB_DROP_NAT_NO_CONNECTION;
	return LB_REPLIED_RESET;
}

LB_INLINE bool nat_can_open(const struct nat_work *work)
{
	return work->role == NAT_SEGMENT && (nat_is_udp(work) || nat_is_syn(work));
}

/* A SYN needs a backend that is up, and after a close it is a new connection. */
LB_INLINE bool nat_goes_on(const struct nat_work *work, const struct lb_backend *backend)
{
	if (work->role == NAT_SEGMENT && nat_is_syn(work))
		return nat_keeps(backend, LB_UDP) && !lb_nat_is_closed(work->record.state);
	return nat_keeps(backend, nat_protocol(work));
}

/* While every backend is down a connection waits, since its own may be the one to come back. */
LB_INLINE bool nat_has_choice(const struct lb_service *service, struct lb_packet *pkt)
{
	choose_slot(service, &pkt->flow, &pkt->decision);
	return choose_owner(service, &pkt->decision) && pkt->decision.owner;
}

/* The reset that the client gets stands for the connection's end. */
LB_INLINE void nat_give_up(struct nat_work *work)
{
	struct lb_nat_record *record = nat_record_at(false, work->number);

	if (!record || work->role != NAT_SEGMENT ||
	    !nat_swap(record, work->record.state, work->record.state | LB_NAT_RESET))
		return;
	nat_end_shortcuts(record, work->in.kind);
	nat_note_change(work->number);
}

/* For a client's packet with a record. LB_PASSED: it starts another connection instead. */
LB_STEP nat_follow_client(struct xdp_md *ctx, struct lb_packet *pkt, struct nat_work *work)
{
	const struct lb_service *service;
	const struct lb_backend *backend;
	__u32 seat;

	if (!NAT_ON || !pkt || !work || !ARENA_FIND(pkt->decision.service, &service))
		return LB_DROP_NO_BACKEND;
	seat = nat_seat(work, pkt->decision.service);
	backend = backend_at(service, seat);
	if (!nat_goes_on(work, backend)) {
		if (seat && !nat_has_choice(service, pkt))
			return LB_DROP_NO_BACKEND;
		if (nat_can_open(work))
			return nat_retire(work) ? LB_PASSED : LB_DROP_NAT_NO_CONNECTION;
		nat_give_up(work);
		return nat_refuse(pkt, work);
	}
	pkt->decision.seat = seat;
	pkt->decision.choice = LB_CHOICE_RECORD;
	work->path = *backend;
	if (work->role == NAT_SEGMENT) {
		bool is_stale = lb_nat_age(work->record.state, work->tick) >= LB_NAT_LAG ||
				work->record.state & LB_NAT_REMOTE;

		work->advanced = nat_advance(work);
		nat_learn_way(ctx, work, pkt->ip.inner.start, is_stale);
	}
	return LB_FORWARDED;
}

/* Such a segment belongs to a connection that the client has made straight to the backend, or the
 * backend to somebody, with the ports of one of ours. */
LB_INLINE bool nat_is_stranger(const struct nat_work *work)
{
	return work->role == NAT_SEGMENT && !nat_is_udp(work) && work->header.tcp.flags & TCP_SYN &&
	       (!(work->header.tcp.flags & TCP_ACK) || lb_nat_is_closed(work->record.state));
}

/* For a backend's packet with a record. LB_PASSED: it is not ours after all. */
LB_STEP nat_follow_backend(struct xdp_md *ctx, struct lb_packet *pkt, struct nat_work *work)
{
	const struct lb_service *service;
	__u32 offset, seat;

	if (!NAT_ON || !pkt || !work)
		return LB_PASSED;
	if (nat_is_stranger(work)) {
		if (lb_nat_is_closed(work->record.state))
			nat_retire(work);
		return LB_PASSED;
	}
	offset = nat_service_of(&work->tuples[LB_NAT_CLIENT]);
	if (!offset || !ARENA_FIND(offset, &service) || !SERVICE_USES(service, LB_FEATURE_NAT))
		return LB_PASSED;
	seat = nat_seat(work, offset);
	if (!seat)
		return LB_PASSED;
	pkt->flow = nat_flow_of(&work->tuples[LB_NAT_CLIENT]);
	pkt->decision = (struct lb_decision){ .service = offset,
					      .slot = LB_NO_SLOT,
					      .seat = seat,
					      .choice = LB_CHOICE_RECORD,
					      .is_reply = true };
	work->advanced = work->role == NAT_SEGMENT && nat_advance(work);
	if (work->role == NAT_SEGMENT && pkt->ip.is_piece)
		nat_lead_pieces(&pkt->ip, work);
	nat_path_back(ctx, work);
	return LB_RETURNED;
}

LB_INLINE void nat_keep_client(const struct lb_packet *pkt, const struct nat_work *work)
{
	const struct lb_service *service;

	if (FEATURE_ON(LB_FEATURE_PERSISTENCE) && work->advanced &&
	    work->record.state & LB_NAT_OPEN && ARENA_FIND(pkt->decision.service, &service))
		persist_keep(service, &pkt->flow, pkt->decision.seat);
}

/* Gives LB_PASSED for a packet that is of no service and of no connection. */
LB_INLINE enum lb_outcome nat_connect(struct xdp_md *ctx, struct lb_packet *pkt,
				      struct nat_work *work)
{
	enum lb_outcome outcome = LB_PASSED;
	bool is_for_service = pkt->decision.service;
	enum nat_memory memory;

	work->tick = nat_tick();
	work->advanced = false;
	if (is_for_service && work->role == NAT_SEGMENT && nat_is_syn(work))
		nat_prefetch(pkt, work);
	memory = nat_recall(work);
	if (memory == NAT_BUSY)
		return LB_DROP_NAT_NO_CONNECTION;
	if (memory == NAT_RECALLED && work->side == LB_NAT_BACKEND)
		outcome = nat_follow_backend(ctx, pkt, work);
	else if (memory == NAT_RECALLED && is_for_service)
		outcome = nat_follow_client(ctx, pkt, work);
	nat_keep_client(pkt, work);
	if (outcome == LB_PASSED && is_for_service) {
		if (!nat_can_open(work))
			return nat_refuse(pkt, work);
		if (nat_is_udp(work))
			nat_prefetch(pkt, work);
		nat_choose(pkt);
		outcome = nat_open(ctx, pkt, work);
	}
	if (outcome == LB_FORWARDED)
		lb_nat_reverse(&work->tuples[LB_NAT_BACKEND], &work->out);
	else if (outcome == LB_RETURNED)
		lb_nat_reverse(&work->tuples[LB_NAT_CLIENT], &work->out);
	return outcome;
}
