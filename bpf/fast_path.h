/* The way of most packets: untagged, whole TCP or UDP with no IP options. It takes the general
 * path's steps, inlined for one family. Anything unusual gives NOT_PLAIN with the frame unchanged,
 * and the general path starts again from the beginning.
 *
 * Two things cost most here. One is a call, whose return some CPUs' mitigations make as dear as a
 * hundred instructions. The other is a value that does not fit BPF's few registers, so fields are
 * read from the frame where they are needed and not kept. */
#pragma once

#include "admit.h"
#include "nat/nat.h"
#include "report.h"
#include "seat.h"
#include "second_chance.h"

/* Sets the number of bytes that follow the IP packet. */
LB_INLINE bool is_plain(const __u8 *frame, const __u8 *end, struct plain_kind kind, __u32 *padding)
{
	const struct ip4_header *ip4 = (const void *)(frame + ETH_HLEN);
	const struct tcp_start *tcp = plain_transport(frame, kind.family);
	const struct udp_header *udp = (const void *)tcp;
	__u64 size = end - frame;
	__u32 length;

	OPAQUE(size); /* else clang may subtract from half a pointer, which the verifier refuses */
	if (RARELY((kind.protocol == LB_TCP ? (const __u8 *)(tcp + 1) : (const __u8 *)(udp + 1)) >
		   end))
		return false;
	if (RARELY(kind.family == 6 ? ip4->version_length >> 4 != 6
				    : ip4->version_length != IP4_PLAIN ||
					      ip4->fragment & bpf_htons(IP4_MORE | IP4_OFFSET)))
		return false;
	length = plain_inner(frame, kind.family).length;
	*padding = size - ETH_HLEN - length;
	if (RARELY(*padding) && ((__s32)*padding < 0 || length > MOST_PADDED))
		return false;
	length -= ip_size_of(kind.family);
	return kind.protocol == LB_TCP ? tcp_fits(tcp, length) : udp_fits(udp, length);
}

LB_INLINE __u32 plain_match(const __u8 *frame, struct plain_kind kind)
{
	struct lb_flow flow = plain_flow(frame, kind);
	const struct lb_address *entry;

	if (RARELY(!address_find(kind.family, flow.service, &entry)))
		return 0;
	return service_match(entry, kind.protocol, plain_flow(frame, kind).service_port);
}

LB_INLINE int plain_send(struct xdp_md *ctx, const struct lb_service *service,
			 const struct lb_backend *backend, const struct lb_inner *inner,
			 const struct lb_decision *decision)
{
	struct lb_tunnel tunnel = { .entropy = decision->entropy, .service = service };
	enum lb_outcome outcome = send_rewrite(ctx, backend, inner, &tunnel);

	if (RARELY(outcome != LB_FORWARDED))
		return report_outcome(outcome, arena_offset(service));
	if (RARELY(!send_tags(ctx, backend)))
		return report_outcome(LB_DROP_NO_HEADROOM, arena_offset(service));
	return send_off(ctx, backend, inner->length);
}

/* The copies keep the originals out of memory. */
LB_INLINE int plain_send_with_hops(struct xdp_md *ctx, struct lb_inner inner,
				   struct lb_decision decision)
{
	int action = send_with_hops(ctx, &inner, &decision);

	return RARELY(action < 0) ? report_outcome(-action, decision.service) : action;
}

LB_INLINE int plain_unmatched(struct xdp_md *ctx, struct plain_kind kind)
{
	return FEATURE_ON(LB_FEATURE_NAT) ? nat_plain_reply(ctx, kind)
					  : report_outcome(LB_PASSED, 0);
}

LB_INLINE enum lb_outcome plain_admit(const struct lb_service *service, const __u8 *frame,
				      struct plain_kind kind, struct lb_decision *decision)
{
	struct lb_flow flow;

	if (!is_guarded(service))
		return LB_FORWARDED;
	flow = plain_flow(frame, kind);
	return admit(service, &flow, plain_event(frame, kind), decision);
}

/* For an admitted packet under direct return. */
LB_INLINE int plain_forward(struct xdp_md *ctx, const struct lb_service *service, const __u8 *frame,
			    struct plain_kind kind, __u32 padding, struct lb_decision *decision)
{
	struct lb_flow flow = plain_flow(frame, kind);
	const struct lb_backend *backend;
	struct lb_inner inner;

	choose_slot(service, &flow, decision);
	if (kind.only_simple && RARELY(!choose_owner(service, decision) || decision->watched))
		return NOT_SIMPLE;
	if (!kind.only_simple && RARELY(!plain_choose(service, frame, kind, decision)))
		return NOT_PLAIN;
	inner = plain_inner(frame, kind.family);
	inner.padding = padding;
	backend = backend_at(service, decision->seat);
	if (RARELY(inner.length > backend->max_length))
		return NOT_PLAIN;
	if (RARELY(plain_event(frame, kind) == TRACK_OPENS))
		count_opened(backend);
	if (!kind.only_simple && service->hops)
		return plain_send_with_hops(ctx, inner, *decision);
	return plain_send(ctx, service, backend, &inner, decision);
}

LB_INLINE int balance_plain(struct xdp_md *ctx, struct plain_kind kind)
{
	const __u8 *frame = plain_frame(ctx, kind), *end = (void *)(long)ctx->data_end;
	const struct lb_service *service;
	struct lb_decision decision = { 0 };
	enum lb_outcome outcome;
	__u32 padding;

	if (RARELY(arena()->tracing || !is_plain(frame, end, kind, &padding)))
		return NOT_PLAIN;
	decision.service = plain_match(frame, kind);
	if (RARELY(!decision.service))
		return plain_unmatched(ctx, kind);
	if (RARELY(!ARENA_FIND(decision.service, &service)))
		return NOT_PLAIN;
	if (kind.only_simple &&
	    RARELY(service->hops | service->always[kind.protocol] | service->features))
		return FEATURE_ON(LB_FEATURE_NAT) && service->features == 1 << LB_FEATURE_NAT
			       ? nat_plain_forward(ctx, kind, arena_offset(service))
			       : NOT_SIMPLE;
	if (kind.protocol == LB_UDP && RARELY(service->quic_count))
		return NOT_PLAIN;
	outcome = kind.only_simple ? LB_FORWARDED : plain_admit(service, frame, kind, &decision);
	if (RARELY(outcome != LB_FORWARDED))
		return report_outcome(outcome, arena_offset(service));
	if (!kind.only_simple && SERVICE_USES(service, LB_FEATURE_NAT))
		return nat_plain_forward(ctx, kind, arena_offset(service));
	return plain_forward(ctx, service, frame, kind, padding, &decision);
}
