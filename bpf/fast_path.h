/* The way of most packets: whole TCP or UDP with no IP options and at most one VLAN tag. It takes
 * the general path's steps, inlined for one family. Anything unusual gives NOT_PLAIN with the frame
 * unchanged, and the general path starts again from the beginning.
 *
 * Two things cost most here. One is a call, whose return some CPUs' mitigations make as dear as a
 * hundred instructions. The other is a value that does not fit BPF's few registers, so fields are
 * read from the frame where they are needed and not kept. */
#pragma once

#include "admit.h"
#include "nat/nat.h"
#include "quic.h"
#include "report.h"
#include "seat.h"
#include "second_chance.h"

/* A plain packet that has found its service. */
struct plain_packet {
	const __u8 *frame;
	const struct lb_service *service;
	__u32 padding;
};

LB_INLINE bool has_plain_header(const struct ip4_header *ip, __u8 family)
{
	if (family == 6)
		return ip->version_length >> 4 == 6;
	return ip->version_length == IP4_PLAIN &&
	       !(ip->fragment & bpf_htons(IP4_MORE | IP4_OFFSET));
}

/* That, and also that the frame is untagged TCP over IPv4, in two comparisons. */
LB_INLINE bool has_simple_header(const __u8 *frame)
{
	const __u32 *words = (const void *)(frame + offsetof(struct ethhdr, h_proto));

	return (words[2] & bpf_htonl((IP4_MORE | IP4_OFFSET) << 16 | 0xff)) ==
		       bpf_htonl(IPPROTO_TCP) &&
	       (words[0] & bpf_htonl(0xffffff00)) == bpf_htonl(ETH_P_IP << 16 | IP4_PLAIN << 8);
}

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
	if (RARELY(!kind.only_simple && !has_plain_header(ip4, kind.family)))
		return false;
	length = plain_inner(frame, kind.family).length;
	size -= ETH_HLEN;
	*padding = size - length;
	OPAQUE(*padding); /* a test of this itself would have the verifier follow the rest twice */
	if (RARELY((__u32)size != length) && ((__u32)size < length || length > MOST_PADDED))
		return false;
	length -= ip_size_of(kind.family);
	return kind.protocol == LB_TCP ? tcp_fits(tcp, length) : udp_fits(udp, length);
}

LB_INLINE bool plain_opens(const __u8 *frame, struct plain_kind kind)
{
	const struct tcp_start *tcp = plain_transport(frame, kind.family);

	return kind.protocol == LB_TCP &&
	       (tcp->flags & (TCP_SYN | TCP_ACK | TCP_FIN | TCP_RST)) == TCP_SYN;
}

LB_INLINE __u32 plain_match(const __u8 *frame, struct plain_kind kind)
{
	struct lb_flow flow = plain_flow(frame, kind);

	return kind.only_simple ? service_of(&flow) : service_of_briefly(&flow);
}

/* For what a step gives: an XDP action or NOT_PLAIN. The compiler and the verifier then know that
 * it is none of the signs that lead back into the fast path. */
LB_INLINE int final_action(int action)
{
	return action < 0 ? NOT_PLAIN : action;
}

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

	if (RARELY(length > backend->max_length))
		outcome = backend->method == LB_SEND_NOBODY       ? LB_DROP_NO_BACKEND
			  : backend->method == LB_SEND_UNRESOLVED ? LB_DROP_NO_NEXT_HOP
								  : LB_DROP_TOO_BIG;
	else
		outcome = plain_rewrite(ctx, pkt, backend, kind, decision, length);
	if (RARELY(outcome != LB_FORWARDED))
		return outcome == LB_DROP_TOO_BIG ? NOT_PLAIN : plain_drop(outcome, pkt->service);
	count_sent(backend, length, opens);
	return send_action(ctx, backend->ifindex);
}

/* For a packet that has its service. */
LB_INLINE int plain_serve(struct xdp_md *ctx, const struct plain_packet *pkt,
			  struct plain_kind kind)
{
	const struct lb_service *service = pkt->service;
	const __u8 *frame = pkt->frame;
	struct lb_decision decision = { 0 };
	__u32 named = LB_NOBODY;
	enum lb_outcome outcome;
	struct lb_flow flow;

	if (kind.protocol == LB_UDP && service->quic_count &&
	    !quic_plain_seat(service, plain_transport(frame, kind.family),
			     (void *)(long)ONCE(ctx->data_end), &named))
		return NOT_PLAIN;
	if (is_guarded(service)) {
		flow = plain_flow(frame, kind);
		outcome = admit(service, &flow, plain_event(frame, kind) | quic_event(named),
				&decision);
		if (outcome != LB_FORWARDED)
			return plain_drop(outcome, service);
	}
	if (SERVICE_USES(service, LB_FEATURE_NAT))
		return final_action(nat_plain_forward(ctx, kind, arena_offset(service)));
	flow = plain_flow(frame, kind);
	choose_slot(service, &flow, &decision);
	OPAQUE(decision.entropy); /* one value to keep, and not its parts */
	decision.seat = named & ~QUIC_KNOWN;
	if (!named && RARELY(!plain_choose(service, frame, kind, &decision)))
		return NOT_PLAIN;
	return plain_send(ctx, pkt, kind, &decision);
}

LB_INLINE int plain_unmatched(struct xdp_md *ctx, struct plain_kind kind)
{
	const struct lb_trace_filter *filter = &arena()->trace;

	if (!FEATURE_ON(LB_FEATURE_NAT))
		return final_action(report_plain(LB_PASSED, 0));
	if (!kind.only_simple && RARELY(arena()->tracing) && !filter->drops_only &&
	    trace_has_allowance(filter))
		return NOT_PLAIN;
	return final_action(nat_plain_reply(ctx, kind));
}

/* Reads `features` and the byte of `always` that follows it at once. */
LB_INLINE bool has_more_to_it(const struct lb_service *service)
{
	_Static_assert(offsetof(struct lb_service, always[LB_TCP]) ==
			       offsetof(struct lb_service, features) + 1,
		       "neighbours");
	return *(const __u16 *)((const __u8 *)service + offsetof(struct lb_service, features));
}

/* Without the copies, all that the longer way keeps on the stack would go there from the start. */
LB_INLINE int leave_matched(const struct plain_packet *pkt, struct plain_packet *out)
{
	out->frame = COPY_OF(pkt->frame);
	out->service = COPY_OF(pkt->service);
	out->padding = COPY_OF(pkt->padding);
	return MATCHED;
}

/* For the commonest packet: untagged TCP over IPv4, while no trace runs. It is sent from here if
 * its service has nothing more to it and its slot is not watched, and else left MATCHED in `out`.
 */
LB_INLINE int balance_simple(struct xdp_md *ctx, const __u8 *frame, const __u8 *end,
			     struct plain_packet *out)
{
	const struct plain_kind kind = { 4, LB_TCP, true, 0 };
	struct plain_packet pkt = { .frame = frame };
	struct lb_decision decision = { 0 };
	struct lb_flow flow;
	__u32 offset;

	if (RARELY(!has_simple_header(frame) || arena()->tracing ||
		   !is_plain(frame, end, kind, &pkt.padding)))
		return NOT_SIMPLE;
	offset = plain_match(frame, kind);
	if (RARELY(!offset || !ARENA_FIND(offset, &pkt.service)))
		return plain_unmatched(ctx, kind);
	if (RARELY(has_more_to_it(pkt.service)))
		return leave_matched(&pkt, out);
	flow = plain_flow(frame, kind);
	choose_slot(pkt.service, &flow, &decision);
	if (RARELY(!choose_owner(pkt.service, &decision) || decision.watched))
		return leave_matched(&pkt, out);
	return plain_send(ctx, &pkt, kind, &decision);
}

/* Gives MATCHED if the packet is left for plain_serve(). */
LB_INLINE int plain_find(struct xdp_md *ctx, const __u8 *end, struct plain_kind kind,
			 struct plain_packet *pkt)
{
	struct lb_flow flow;
	__u32 offset;

	if (RARELY(!is_plain(pkt->frame, end, kind, &pkt->padding)))
		return NOT_PLAIN;
	offset = plain_match(pkt->frame, kind);
	if (RARELY(!offset || !ARENA_FIND(offset, &pkt->service)))
		return plain_unmatched(ctx, kind);
	if (!RARELY(arena()->tracing))
		return MATCHED;
	flow = plain_flow(pkt->frame, kind);
	return trace_selects(pkt->service, &flow) ? NOT_PLAIN : MATCHED;
}

LB_INLINE int balance_plain(struct xdp_md *ctx, const __u8 *frame, const __u8 *end,
			    struct plain_kind kind)
{
	struct plain_packet pkt = { .frame = frame };
	int action = plain_find(ctx, end, kind, &pkt);

	return action == MATCHED ? plain_serve(ctx, &pkt, kind) : action;
}
