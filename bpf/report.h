/* Counts what is not forwarded, and reports packets to `trace`. */
#pragma once

#include "plain.h"

enum {
	TRACE_BURST = 20
};

LB_INLINE int count_outcome(__u32 outcome, __u32 offset)
{
	const struct lb_service *service;

	count(outcome, 0);
	if (outcome < LB_FIRST_DROP)
		return outcome == LB_PASSED ? XDP_PASS : XDP_TX;
	if (offset && ARENA_FIND(offset, &service))
		count(service->counter, 1);
	return XDP_DROP;
}

/* Gives the XDP action. A forwarded packet is counted by its backend instead. */
LB_STEP report_outcome(__u32 outcome, __u32 offset)
{
	return count_outcome(outcome, offset);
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

LB_INLINE bool filter_takes_outcome(const struct lb_trace_filter *filter, __u32 outcome)
{
	return outcome >= LB_FIRST_DROP ||
	       (!filter->drops_only && (outcome != LB_PASSED || filter->unmatched));
}

/* `service` may be NULL. */
LB_INLINE bool filter_takes_service(const struct lb_trace_filter *filter,
				    const struct lb_service *service)
{
	return !filter->service || (service && filter->service == service->id + 1U);
}

/* Whether this CPU may report a packet now. It uses up nothing. */
LB_INLINE bool trace_has_allowance(const struct lb_trace_filter *filter)
{
	const struct lb_counter *pace;

	if (!filter->interval)
		return true;
	pace = counter_at(LB_COUNTER_TRACE_PACE);
	return pace && pace->due <= clock_now() + filter->interval * (TRACE_BURST - 1);
}

/* While a trace runs: whether it is worth taking a packet that will be sent to the general path,
 * which alone reports packets. */
LB_INLINE bool trace_selects(const struct lb_service *service, const struct lb_flow *flow)
{
	const struct lb_trace_filter *filter = &arena()->trace;

	return !filter->drops_only && filter_takes_client(filter, flow) &&
	       filter_takes_service(filter, service) && trace_has_allowance(filter);
}

/* report_outcome() for the fast path. The frame is as it came, in case that a trace wants it. */
LB_STEP report_plain(__u32 outcome, __u32 offset)
{
	const struct lb_trace_filter *filter = &arena()->trace;
	const struct lb_service *service;

	if (RARELY(arena()->tracing) && filter_takes_outcome(filter, outcome) &&
	    ARENA_FIND(offset, &service) && filter_takes_service(filter, offset ? service : NULL) &&
	    trace_has_allowance(filter))
		return NOT_PLAIN;
	return count_outcome(outcome, offset);
}

/* Sends the event on if the trace wants it. */
LB_STEP trace_report(struct lb_trace_event *event)
{
	struct lb_header *header = arena();
	const struct lb_trace_filter *filter = &header->trace;
	const struct lb_service *service;
	__u64 now = clock_now();

	if (now > filter->until) {
		header->tracing = false;
		return 0;
	}
	if (!event || !ARENA_FIND(event->decision.service, &service) ||
	    !filter_takes_outcome(filter, event->outcome) ||
	    !filter_takes_service(filter, event->decision.service ? service : NULL) ||
	    !filter_takes_client(filter, &event->flow) ||
	    (filter->interval &&
	     !pace_allows(LB_COUNTER_TRACE_PACE, now, filter->interval, TRACE_BURST)))
		return 0;
	event->time = bpf_ktime_get_ns();
	return bpf_ringbuf_output(&events, event, sizeof(*event), BPF_RB_NO_WAKEUP);
}

/* The time and the outcome are still to be filled in. */
LB_INLINE void trace_describe(struct xdp_md *ctx, const struct lb_packet *pkt,
			      struct lb_trace_event *event)
{
	const struct lb_service *service;
	__u64 last = (pkt->frame_size < LB_TRACE_BYTES ? pkt->frame_size : LB_TRACE_BYTES) - 1;

	event->flow = pkt->flow;
	event->translated = (struct lb_flow){ 0 };
	event->decision = pkt->decision;
	event->service_id = ARENA_FIND(pkt->decision.service, &service) ? service->id : 0;
	event->size = pkt->frame_size;
	OPAQUE(last);
	last &= LB_TRACE_BYTES - 1;
	event->captured = bpf_xdp_load_bytes(ctx, 0, event->frame, last + 1) ? 0 : last + 1;
}
