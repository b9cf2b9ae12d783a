/* The end of the fast path: sends or drops a plain packet whose seat has been chosen. */
#pragma once

#include "plain.h"
#include "report.h"
#include "second_chance.h"

LB_INLINE int plain_drop(enum lb_outcome outcome, const struct lb_service *service)
{
	if (outcome == LB_DROP_NO_HEADROOM) { /* the frame may have changed */
		report_outcome(outcome, arena_offset(service));
		return XDP_DROP;
	}
	return report_plain(outcome, arena_offset(service)) == NOT_PLAIN ? NOT_PLAIN : XDP_DROP;
}

/* The copy keeps the original out of memory. */
LB_INLINE enum lb_outcome plain_any_hops(struct xdp_md *ctx, const struct lb_service *service,
					 struct lb_inner inner, const struct lb_decision *decision)
{
	return send_with_hops(ctx, &inner, arena_offset(service),
			      hops_order_of(decision, GUE_MAX_HOPS), decision->entropy);
}

/* With no tag to change, `l2` needs nothing but the frame as it has been checked. */
LB_INLINE enum lb_outcome plain_l2(const struct lb_backend *backend, __u8 *frame, __u8 family)
{
	if (!lower_ttl(frame + ETH_HLEN, family))
		return LB_DROP_TTL_EXPIRED;
	write_macs(frame, backend);
	return LB_FORWARDED;
}

LB_INLINE struct lb_inner plain_inner_of(const struct plain_packet *pkt, struct plain_kind kind,
					 __u32 length)
{
	struct lb_inner inner = plain_inner(pkt->frame, kind.family);

	inner.start += kind.tag_size;
	inner.length = length;
	inner.padding = pkt->padding;
	return inner;
}

LB_INLINE enum lb_outcome plain_rewrite(struct xdp_md *ctx, const struct plain_packet *pkt,
					const struct lb_backend *backend, struct plain_kind kind,
					const struct lb_decision *decision, __u32 length)
{
	struct lb_tunnel tunnel = { .entropy = decision->entropy,
				    .service = pkt->service,
				    .simple = kind.only_simple };
	__u32 method = backend->method;
	struct lb_inner inner;
	struct lb_hops hops;

	if (!RARELY(method != LB_SEND_IPIP4)) {
		inner = plain_inner_of(pkt, kind, length);
		return send_ipip4(ctx, backend, &inner, &tunnel);
	}
	OPAQUE(method); /* keeps the commonest method from going through a tree of tests */
	if (method == LB_SEND_L2 && !(kind.tag_size | tag_size_of(backend, &tunnel)))
		return plain_l2(backend, (__u8 *)pkt->frame, kind.family);
	inner = plain_inner_of(pkt, kind, length);
	if (kind.only_simple || !pkt->service->hops)
		return send_other(ctx, backend, &inner, &tunnel);
	if (backend->method == LB_SEND_GUE4 && hops_whole(pkt->service, decision, &hops))
		return hops_wrap(ctx, backend, &inner, tunnel, hops, 4, true);
	return plain_any_hops(ctx, pkt->service, inner, decision);
}

/* For a packet whose seat is chosen. A backend that cannot be sent to has room for nothing. */
LB_INLINE int plain_send(struct xdp_md *ctx, const struct plain_packet *pkt, struct plain_kind kind,
			 const struct lb_decision *decision)
{
	const struct lb_backend *backend = backend_at(pkt->service, decision->seat);
	__u64 length = plain_inner(pkt->frame, kind.family).length;
	bool opens = plain_opens(pkt->frame, kind);
	enum lb_outcome outcome;

	if (!RARELY(length > backend->max_length)) {
		outcome = plain_rewrite(ctx, pkt, backend, kind, decision, length);
		if (!RARELY(outcome != LB_FORWARDED)) {
			count_sent(backend, length, opens);
			return send_action(ctx, backend->ifindex);
		}
		return plain_drop(outcome, pkt->service);
	}
	if (backend->method >= LB_SEND_L2)
		return NOT_PLAIN;
	return plain_drop(backend->method == LB_SEND_NOBODY ? LB_DROP_NO_BACKEND
							    : LB_DROP_NO_NEXT_HOP,
			  pkt->service);
}
