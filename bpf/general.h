/* The way of any packet: decide, then act. */
#pragma once

#include "decide.h"
#include "reply.h"
#include "report.h"
#include "second_chance.h"

LB_INLINE enum lb_outcome forward_with_hops(struct xdp_md *ctx, struct lb_packet *pkt)
{
	int action = send_with_hops(ctx, &pkt->ip.inner, &pkt->decision);

	pkt->action = action;
	return action < 0 ? -action : LB_FORWARDED;
}

/* Sets pkt->action if the packet is forwarded. */
LB_STEP forward(struct xdp_md *ctx, struct lb_packet *pkt)
{
	const struct lb_backend *backend;
	struct lb_tunnel tunnel = { 0 };
	enum lb_outcome outcome;

	if (!pkt || !ARENA_FIND(pkt->decision.service, &tunnel.service))
		return LB_DROP_NO_BACKEND;
	backend = backend_at(tunnel.service, pkt->decision.seat);
	if (backend->method >= LB_SEND_L2 && pkt->ip.inner.length > backend->max_length)
		return reply_too_big(ctx, pkt, backend->max_length);
	if (pkt->ip.protocol == IPPROTO_TCP &&
	    track_event_of(LB_TCP, pkt->tcp_flags) == TRACK_OPENS)
		count_opened(backend);
	if (backend->method >= LB_SEND_L2 && tunnel.service->hops)
		return forward_with_hops(ctx, pkt);
	tunnel.entropy = pkt->decision.entropy;
	outcome = send_rewrite(ctx, backend, &pkt->ip.inner, &tunnel);
	if (outcome != LB_FORWARDED)
		return outcome;
	if (!send_tags(ctx, backend))
		return LB_DROP_NO_HEADROOM;
	pkt->action = send_off(ctx, backend, pkt->ip.inner.length);
	return LB_FORWARDED;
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
	if (FEATURE_ON(LB_FEATURE_NAT) && pkt->is_nat)
		outcome = nat_act(ctx, pkt, outcome);
	else if (outcome == LB_FORWARDED)
		outcome = forward(ctx, pkt);
	else if (outcome == LB_REPLIED_PING)
		outcome = reply_to_ping(ctx, pkt);
	if (outcome != LB_FORWARDED && outcome != LB_RETURNED)
		pkt->action = report_outcome(outcome, pkt->decision.service);
	return outcome;
}

LB_STEP balance_any(struct xdp_md *ctx)
{
	struct lb_packet pkt = { .decision.slot = LB_NO_SLOT };
	enum lb_outcome outcome = decide_all(ctx, &pkt);
	struct lb_trace_event *event = NULL;
	/* An event copies the frame before act() rewrites it, but only act() tells every drop. */
	bool acts_first = !arena()->tracing || arena()->trace.drops_only;

	if (acts_first)
		outcome = act(ctx, &pkt, outcome);
	if (arena()->tracing && trace_wants(&pkt, outcome))
		event = bpf_ringbuf_reserve(&events, sizeof(*event), 0);
	if (event)
		trace_describe(ctx, &pkt, event);
	if (event && FEATURE_ON(LB_FEATURE_NAT) && pkt.is_nat)
		nat_describe(&pkt, &event->translated);
	if (!acts_first)
		outcome = act(ctx, &pkt, outcome);
	if (event) {
		event->outcome = outcome;
		bpf_ringbuf_submit(event, BPF_RB_NO_WAKEUP);
	}
	return pkt.action;
}
