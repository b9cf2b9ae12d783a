/* Counts what is not forwarded, and reports packets to `trace`. */
#pragma once

#include "packet.h"

enum {
	TRACE_BURST = 20
};

/* Gives the XDP action. A forwarded packet is counted by its backend instead. */
LB_STEP report_outcome(__u32 outcome, __u32 offset)
{
	const struct lb_service *service;

	count(outcome, 0);
	if (outcome < LB_FIRST_DROP)
		return outcome == LB_PASSED ? XDP_PASS : XDP_TX;
	if (offset && ARENA_FIND(offset, &service))
		count(service->counter, 1);
	return XDP_DROP;
}

LB_INLINE bool filter_takes_client(const struct lb_trace_filter *filter, const struct lb_flow *flow)
{
	if (filter->client_port && filter->client_port != flow->client_port)
		return false;
	return !filter->family ||
	       (filter->family == flow->family &&
		(flow->client[0] & filter->client_mask[0]) == filter->client[0] &&
		(flow->client[1] & filter->client_mask[1]) == filter->client[1]);
}

LB_STEP trace_wants(const struct lb_packet *pkt, __u32 outcome)
{
	struct lb_header *header = arena();
	const struct lb_service *service;
	__u64 now;

	if (!pkt || !ARENA_FIND(pkt->decision.service, &service))
		return false;
	now = clock_now();
	if (now > header->trace.until) {
		header->tracing = false;
		return false;
	}
	if (outcome == LB_PASSED && !header->trace.unmatched)
		return false;
	if (outcome < LB_FIRST_DROP && header->trace.drops_only)
		return false;
	if (header->trace.service &&
	    (!pkt->decision.service || header->trace.service != service->id + 1U))
		return false;
	return filter_takes_client(&header->trace, &pkt->flow) &&
	       (!header->trace.interval ||
		pace_allows(LB_COUNTER_TRACE_PACE, now, header->trace.interval, TRACE_BURST));
}

/* The outcome is still to be filled in. */
LB_INLINE void trace_describe(struct xdp_md *ctx, const struct lb_packet *pkt,
			      struct lb_trace_event *event)
{
	const struct lb_service *service;
	__u64 last = (pkt->frame_size < LB_TRACE_BYTES ? pkt->frame_size : LB_TRACE_BYTES) - 1;

	event->flow = pkt->flow;
	event->translated = (struct lb_flow){ 0 };
	event->decision = pkt->decision;
	event->service_id = ARENA_FIND(pkt->decision.service, &service) ? service->id : 0;
	event->time = bpf_ktime_get_ns();
	event->size = pkt->frame_size;
	OPAQUE(last);
	last &= LB_TRACE_BYTES - 1;
	event->captured = bpf_xdp_load_bytes(ctx, 0, event->frame, last + 1) ? 0 : last + 1;
}
