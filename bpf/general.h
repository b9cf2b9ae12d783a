/* The way of any packet: decide, then act. */
#pragma once

#include "decide.h"
#include "pull.h"
#include "reply.h"
#include "report.h"
#include "second_chance.h"

/* On the stack these would leave the steps too little of their 512 bytes. */
struct general_work {
	struct lb_packet packet;
	struct lb_trace_event event;
};

struct {
	__uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
	__uint(max_entries, 1);
	__uint(key_size, sizeof(__u32));
	__uint(value_size, sizeof(struct general_work));
} scratch SEC(".maps");

/* Gives an outcome. */
LB_STEP rewrite(struct xdp_md *ctx, struct lb_packet *pkt)
{
	const struct lb_backend *backend;
	struct lb_tunnel tunnel = { 0 };

	if (!pkt || !ARENA_FIND(pkt->decision.service, &tunnel.service))
		return LB_DROP_NO_BACKEND;
	tunnel.entropy = pkt->decision.entropy;
	backend = backend_at(tunnel.service, pkt->decision.seat);
	return backend->method == LB_SEND_IPIP4 ? send_ipip4(ctx, backend, &pkt->ip.inner, &tunnel)
						: send_other(ctx, backend, &pkt->ip.inner, &tunnel);
}

LB_INLINE bool trim_padding(struct xdp_md *ctx, struct lb_inner *inner)
{
	__u32 padding = inner->padding;

	inner->padding = 0;
	return !padding || !bpf_xdp_adjust_tail(ctx, -padding);
}

/* For a frame that is ready. */
LB_INLINE enum lb_outcome dispatch(struct xdp_md *ctx, struct lb_packet *pkt,
				   const struct lb_backend *backend)
{
	int action = pkt->decision.in_pieces
			     ? pieces_hand_over(ctx, backend->ifindex, pkt->ip.inner.length,
						backend->max_length)
			     : send_action(ctx, backend->ifindex);

	if (action < 0)
		return LB_DROP_TOO_BIG;
	pkt->action = action;
	count_sent(backend, pkt->ip.inner.length, false);
	if (pkt->ip.protocol == IPPROTO_TCP &&
	    track_event_of(LB_TCP, pkt->tcp_flags) == TRACK_OPENS)
		count_opened(backend);
	return LB_FORWARDED;
}

/* Sets pkt->action if the packet is forwarded. */
LB_STEP forward(struct xdp_md *ctx, struct lb_packet *pkt)
{
	const struct lb_service *service;
	const struct lb_backend *backend;
	__u32 hops = GUE_MAX_HOPS;
	enum lb_outcome outcome;

	if (!pkt || !ARENA_FIND(pkt->decision.service, &service))
		return LB_DROP_NO_BACKEND;
	backend = backend_at(service, pkt->decision.seat);
	if (backend->method < LB_SEND_L2)
		return rewrite(ctx, pkt);
	if (pkt->ip.inner.length > backend->max_length) {
		int fitting = service->hops ? hops_that_fit(backend, &pkt->ip.inner) : -1;

		if (fitting >= 0)
			hops = fitting;
		else if (!pieces_allowed(pkt) || !trim_padding(ctx, &pkt->ip.inner))
			return reply_too_big(ctx, pkt, backend->max_length);
	}
	outcome = service->hops ? send_with_hops(ctx, &pkt->ip.inner, pkt->decision.service,
						 hops_order_of(&pkt->decision, hops),
						 pkt->decision.entropy)
				: rewrite(ctx, pkt);
	return outcome == LB_FORWARDED ? dispatch(ctx, pkt, backend) : outcome;
}

/* NAT's step is called from here and not from decide(), which leaves it more of the stack. */
LB_INLINE enum lb_outcome decide_all(struct xdp_md *ctx, struct lb_packet *pkt)
{
	enum lb_outcome outcome = decide(ctx, pkt);

	return FEATURE_ON(LB_FEATURE_NAT) && pkt->flow.family ? nat_decide(ctx, pkt, outcome)
							      : outcome;
}

LB_INLINE enum lb_outcome act(struct xdp_md *ctx, struct lb_packet *pkt, enum lb_outcome outcome)
{
	if (outcome != LB_PASSED && outcome < LB_FIRST_DROP &&
	    !pull_headers(ctx, pkt, pkt->is_nat ? TCP_HEADER : 0))
		outcome = LB_DROP_NO_HEADROOM;
	else if (FEATURE_ON(LB_FEATURE_NAT) && pkt->is_nat)
		outcome = nat_act(ctx, pkt, outcome);
	else if (outcome == LB_FORWARDED)
		outcome = forward(ctx, pkt);
	else if (outcome == LB_REPLIED_PING)
		outcome = reply_to_ping(ctx, pkt);
	if (outcome != LB_FORWARDED && outcome != LB_RETURNED)
		pkt->action = report_outcome(outcome, pkt->decision.service);
	return outcome;
}

/* Before act() rewrites the frame. */
LB_STEP trace_capture(struct xdp_md *ctx, struct general_work *work)
{
	if (!work)
		return 0;
	trace_describe(ctx, &work->packet, &work->event);
	if (FEATURE_ON(LB_FEATURE_NAT) && work->packet.is_nat)
		nat_describe(&work->packet, &work->event.translated);
	return 0;
}

LB_STEP balance_any(struct xdp_md *ctx)
{
	__u32 first = 0;
	struct general_work *work = bpf_map_lookup_elem(&scratch, &first);
	enum lb_outcome outcome;
	bool traced;

	if (!work)
		return XDP_ABORTED;
	__builtin_memset(&work->packet, 0, sizeof(work->packet));
	work->packet.decision.slot = LB_NO_SLOT;
	outcome = decide_all(ctx, &work->packet);
	traced = ONCE(arena()->tracing);
	if (traced)
		trace_capture(ctx, work);
	outcome = act(ctx, &work->packet, outcome);
	if (traced) {
		work->event.outcome = outcome;
		work->event.decision.in_pieces = work->packet.decision.in_pieces;
		trace_report(&work->event);
	}
	return work->packet.action;
}
