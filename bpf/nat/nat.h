/* NAT: `forward: nat` gives a client's packets their backend's address and port, and `fullnat` a
 * source of ours too. Replies come back through the balancer, are known by their connection's
 * record, and leave by the way that the client's packets came.
 *
 * A plain packet of a known connection takes steady.h and is done. Any other is read (read.h),
 * finds or makes its record (connection.h), and is rewritten (rewrite.h). This file joins those
 * steps to the two paths, which reach them only while some service uses NAT. */
#pragma once

#include "../oversize.h"
#include "connection.h"
#include "reset.h"
#include "steady.h"

LB_INLINE bool nat_write_link(struct xdp_md *ctx, const struct lb_inner *inner,
			      const struct lb_backend *path)
{
	__u8 *frame;

	if ((inner->start != ETH_HLEN && bpf_xdp_adjust_head(ctx, inner->start - ETH_HLEN)) ||
	    !frame_reach(ctx, ETH_HLEN, &frame))
		return false;
	write_ethernet(frame, path, ether_type(inner->family));
	return send_tags(ctx, path);
}

/* Counts a packet that has been rewritten from this length, and sets its action. */
LB_INLINE enum lb_outcome nat_dispatch(struct xdp_md *ctx, struct lb_packet *pkt,
				       const struct nat_work *work, __u32 length)
{
	const struct lb_service *service;
	int action = pkt->decision.in_pieces
			     ? pieces_hand_over(ctx, work->path.ifindex, pkt->ip.inner.length,
						work->path.max_length)
			     : send_action(ctx, work->path.ifindex);

	if (action < 0)
		return LB_DROP_TOO_BIG;
	pkt->action = action;
	if (work->side == LB_NAT_CLIENT) {
		count_sent(&work->path, length, false);
		return LB_FORWARDED;
	}
	if (ARENA_FIND(pkt->decision.service, &service))
		count_returned(backend_at(service, pkt->decision.seat), length);
	return LB_RETURNED;
}

LB_STEP nat_send(struct xdp_md *ctx, struct lb_packet *pkt, struct nat_work *work)
{
	enum lb_outcome outcome;
	__u32 length, limit;

	if (!NAT_ON || !pkt || !work || work->path.method != LB_SEND_NAT)
		return LB_DROP_NO_NEXT_HOP;
	length = pkt->ip.inner.length;
	limit = work->path.max_length - proxy_growth(work);
	if (length > limit &&
	    (!pieces_allowed(pkt) ||
	     (pkt->ip.inner.padding && bpf_xdp_adjust_tail(ctx, -pkt->ip.inner.padding))))
		return reply_too_big(ctx, pkt, limit);
	outcome = nat_rewrite(ctx, &pkt->ip, work);
	if (outcome != LB_FORWARDED)
		return outcome;
	if (!nat_write_link(ctx, &pkt->ip.inner, &work->path))
		return LB_DROP_NO_HEADROOM;
	return nat_dispatch(ctx, pkt, work, length);
}

/* The general path. Deciding leaves the frame as it is, so that `trace` can copy it. */

LB_STEP nat_decide_any(struct xdp_md *ctx, struct lb_packet *pkt, __u32 otherwise)
{
	struct nat_work *work = nat_work();
	enum lb_outcome outcome;

	if (!NAT_ON || !pkt || !work)
		return otherwise;
	if (!nat_read(ctx, pkt, work))
		return pkt->decision.service ? LB_DROP_MALFORMED : otherwise;
	outcome = nat_connect(ctx, pkt, work);
	pkt->is_nat = outcome != LB_PASSED && outcome < LB_FIRST_DROP;
	return outcome == LB_PASSED ? otherwise : outcome;
}

/* For every IP packet, with what decide() has made of it. A packet for a NAT service has been
 * checked and admitted, and its decision names the backend for a new connection. Of any other
 * packet `pkt->ip` may be unchecked. Sets `pkt->is_nat` for those that nat_act() is to have. */
LB_INLINE enum lb_outcome nat_decide(struct xdp_md *ctx, struct lb_packet *pkt,
				     enum lb_outcome outcome)
{
	const struct lb_service *service;

	if (pkt->decision.service
		    ? outcome == LB_FORWARDED && ARENA_FIND(pkt->decision.service, &service) &&
			      service->features & 1 << LB_FEATURE_NAT
		    : outcome == LB_PASSED || outcome == LB_DROP_UNKNOWN_FRAGMENT)
		return nat_decide_any(ctx, pkt, outcome);
	return outcome;
}

/* For `trace`: the flow as the backend sees it. `out` is zero. */
LB_INLINE void nat_describe(const struct lb_packet *pkt, struct lb_flow *out)
{
	const struct nat_work *work = nat_work();
	struct lb_nat_tuple sent;

	if (!work || pkt->decision.choice <= LB_CHOICE_OWNER)
		return;
	lb_nat_reverse(&work->tuples[LB_NAT_BACKEND], &sent);
	*out = nat_flow_of(&sent);
}

/* Does what was decided. For LB_FORWARDED and LB_RETURNED it counts the packet and sets
 * `pkt->action`; the caller does both for any other outcome that it gives. */
LB_INLINE enum lb_outcome nat_act(struct xdp_md *ctx, struct lb_packet *pkt,
				  enum lb_outcome outcome)
{
	struct nat_work *work = nat_work();

	return outcome == LB_REPLIED_RESET ? nat_reset(ctx, pkt, work) : nat_send(ctx, pkt, work);
}

/* The fast path. These count a plain packet and give its XDP action, or give NOT_PLAIN with the
 * frame unchanged. */

/* Fills in what the general path would have read. */
LB_INLINE bool nat_read_plain(struct xdp_md *ctx, struct plain_kind kind, struct nat_work *work)
{
	struct lb_packet *pkt = &work->packet;
	const union nat_transport *header;
	__u8 *frame;

	if (!steady_frame(ctx, kind, &frame))
		return false;
	header = steady_transport(frame, kind.family);
	pkt->flow = plain_flow(frame, kind);
	pkt->ip.inner = plain_inner(frame, kind.family);
	pkt->ip.inner.start = ETH_HLEN + kind.tag_size;
	pkt->ip.transport = pkt->ip.inner.start + ip_size_of(kind.family);
	pkt->ip.protocol = pkt->flow.protocol;
	work->in = steady_tuple(frame, kind);
	if (kind.protocol == LB_TCP)
		work->header.tcp = header->tcp;
	else
		work->header.udp = header->udp;
	return true;
}

LB_INLINE bool nat_read_any_plain(struct xdp_md *ctx, __u32 kind, __u32 tag_size,
				  struct nat_work *work)
{
	switch (kind) {
	case 0:
		return nat_read_plain(ctx, (struct plain_kind){ 4, LB_TCP, false, tag_size }, work);
	case LB_NAT_UDP:
		return nat_read_plain(ctx, (struct plain_kind){ 4, LB_UDP, false, tag_size }, work);
	case LB_NAT_IP6:
		return nat_read_plain(ctx, (struct plain_kind){ 6, LB_TCP, false, tag_size }, work);
	default:
		return nat_read_plain(ctx, (struct plain_kind){ 6, LB_UDP, false, tag_size }, work);
	}
}

/* `kind` has constants, as in the steady way. False leaves the frame as it was. */
LB_INLINE bool nat_rewrite_plain(struct xdp_md *ctx, struct plain_kind kind,
				 const struct lb_nat_tuple *out)
{
	struct lb_nat_tuple known = *out, other;
	__u8 *frame;

	if (!steady_frame(ctx, kind, &frame) || !steady_rewritable(frame, kind))
		return false;
	known.kind = steady_kind(kind);
	lb_nat_reverse(&known, &other);
	steady_rewrite(frame, kind, &other);
	return true;
}

/* Spares most of a handshake the calls of nat_send(). Gives LB_PASSED to leave the packet to that.
 */
LB_STEP nat_send_plain(struct xdp_md *ctx, struct nat_work *work)
{
	struct lb_packet *pkt;
	__u32 tag_size;
	bool done;

	if (!NAT_ON || !work)
		return LB_PASSED;
	pkt = &work->packet;
	tag_size = pkt->ip.inner.start == ETH_HLEN ? 0 : VLAN_TAG;
	if (work->record.state & LB_NAT_HEADER_DUE ||
	    pkt->ip.inner.length > work->path.max_length ||
	    (work->record.state & LB_NAT_PROXIED && work->header.tcp.flags & TCP_SYN))
		return LB_PASSED;
	if (nat_is_ip6(work))
		done = nat_is_udp(work)
			       ? nat_rewrite_plain(
					 ctx, (struct plain_kind){ 6, LB_UDP, false, tag_size },
					 &work->out)
			       : nat_rewrite_plain(
					 ctx, (struct plain_kind){ 6, LB_TCP, false, tag_size },
					 &work->out);
	else
		done = nat_is_udp(work)
			       ? nat_rewrite_plain(
					 ctx, (struct plain_kind){ 4, LB_UDP, false, tag_size },
					 &work->out)
			       : nat_rewrite_plain(
					 ctx, (struct plain_kind){ 4, LB_TCP, false, tag_size },
					 &work->out);
	if (!done)
		return LB_PASSED;
	if (!nat_write_link(ctx, &pkt->ip.inner, &work->path))
		return LB_DROP_NO_HEADROOM;
	return nat_dispatch(ctx, pkt, work, pkt->ip.inner.length);
}

/* For a plain packet that is not steady, such as a client's first. It has been admitted, and must
 * not be again. `offset` is its service's, or 0. */
LB_STEP nat_plain(struct xdp_md *ctx, __u32 kind, __u32 tag_size, __u32 offset)
{
	struct nat_work *work = nat_work();
	enum lb_outcome outcome;
	struct lb_packet *pkt;

	if (!NAT_ON || !work ||
	    (RARELY(arena()->tracing) && (!offset || arena()->trace.drops_only) &&
	     trace_has_allowance(&arena()->trace)))
		return NOT_PLAIN;
	pkt = &work->packet;
	__builtin_memset(pkt, 0, sizeof(*pkt));
	if (!nat_read_any_plain(ctx, kind, tag_size ? VLAN_TAG : 0, work))
		return NOT_PLAIN;
	__builtin_memcpy(pkt->ip.source, pkt->flow.client, sizeof(pkt->ip.source));
	__builtin_memcpy(pkt->ip.destination, pkt->flow.service, sizeof(pkt->ip.destination));
	pkt->frame_size = ctx->data_end - ctx->data;
	pkt->ip.inner.padding = pkt->frame_size - pkt->ip.inner.start - pkt->ip.inner.length;
	pkt->decision.service = offset;
	work->role = NAT_SEGMENT;
	outcome = nat_connect(ctx, pkt, work);
	if (outcome == LB_PASSED || outcome >= LB_FIRST_DROP)
		return report_plain(outcome, pkt->decision.service);
	outcome =
		outcome == LB_REPLIED_RESET ? nat_reset(ctx, pkt, work) : nat_send_plain(ctx, work);
	if (outcome == LB_PASSED)
		outcome = nat_send(ctx, pkt, work);
	if (outcome == LB_FORWARDED || outcome == LB_RETURNED)
		return pkt->action;
	return report_outcome(outcome, pkt->decision.service);
}

#define NAT_STEADY_STEP(name, way, family, protocol, side)                                         \
	LB_STEP name(struct xdp_md *ctx, __u32 tag_size, __u32 offset)                             \
	{                                                                                          \
		struct plain_kind kind = { family, protocol, false, tag_size ? VLAN_TAG : 0 };     \
                                                                                                   \
		return way(ctx, kind, side, offset);                                               \
	}

NAT_STEADY_STEP(nat_cut_tcp, nat_take_shortcut, 4, LB_TCP, LB_NAT_CLIENT)
NAT_STEADY_STEP(nat_cut_udp, nat_take_shortcut, 4, LB_UDP, LB_NAT_CLIENT)
NAT_STEADY_STEP(nat_cut_back_tcp, nat_take_shortcut, 4, LB_TCP, LB_NAT_BACKEND)
NAT_STEADY_STEP(nat_cut_back_udp, nat_take_shortcut, 4, LB_UDP, LB_NAT_BACKEND)
NAT_STEADY_STEP(nat_forward_tcp4, nat_steady, 4, LB_TCP, LB_NAT_CLIENT)
NAT_STEADY_STEP(nat_forward_udp4, nat_steady, 4, LB_UDP, LB_NAT_CLIENT)
NAT_STEADY_STEP(nat_forward_tcp6, nat_steady, 6, LB_TCP, LB_NAT_CLIENT)
NAT_STEADY_STEP(nat_forward_udp6, nat_steady, 6, LB_UDP, LB_NAT_CLIENT)
NAT_STEADY_STEP(nat_return_tcp4, nat_steady, 4, LB_TCP, LB_NAT_BACKEND)
NAT_STEADY_STEP(nat_return_udp4, nat_steady, 4, LB_UDP, LB_NAT_BACKEND)
NAT_STEADY_STEP(nat_return_tcp6, nat_steady, 6, LB_TCP, LB_NAT_BACKEND)
NAT_STEADY_STEP(nat_return_udp6, nat_steady, 6, LB_UDP, LB_NAT_BACKEND)

/* `side` is a constant, so each of these is one call. */
LB_INLINE int nat_by_shortcut(struct xdp_md *ctx, struct plain_kind kind, enum lb_nat_side side,
			      __u32 offset)
{
	bool is_tcp = kind.protocol == LB_TCP;

	if (side == LB_NAT_CLIENT)
		return (is_tcp ? nat_cut_tcp : nat_cut_udp)(ctx, kind.tag_size, offset);
	return (is_tcp ? nat_cut_back_tcp : nat_cut_back_udp)(ctx, kind.tag_size, offset);
}

LB_INLINE int nat_by_record(struct xdp_md *ctx, struct plain_kind kind, enum lb_nat_side side,
			    __u32 offset)
{
	bool is_tcp = kind.protocol == LB_TCP;

	if (side == LB_NAT_CLIENT && kind.family == 4)
		return (is_tcp ? nat_forward_tcp4 : nat_forward_udp4)(ctx, kind.tag_size, offset);
	if (side == LB_NAT_CLIENT)
		return (is_tcp ? nat_forward_tcp6 : nat_forward_udp6)(ctx, kind.tag_size, offset);
	if (kind.family == 4)
		return (is_tcp ? nat_return_tcp4 : nat_return_udp4)(ctx, kind.tag_size, offset);
	return (is_tcp ? nat_return_tcp6 : nat_return_udp6)(ctx, kind.tag_size, offset);
}

LB_INLINE int nat_if_steady(struct xdp_md *ctx, struct plain_kind kind, enum lb_nat_side side,
			    __u32 offset)
{
	int action = kind.family == 4 && NAT_SHORTCUTS ? nat_by_shortcut(ctx, kind, side, offset)
						       : NAT_NO_SHORTCUT;

	return action == NAT_NO_SHORTCUT ? nat_by_record(ctx, kind, side, offset) : action;
}

/* For an admitted packet of the service at `offset`. No backend has been chosen. */
LB_INLINE int nat_plain_forward(struct xdp_md *ctx, struct plain_kind kind, __u32 offset)
{
	int action = nat_if_steady(ctx, kind, LB_NAT_CLIENT, offset);
	const struct lb_service *service;

	if (!RARELY(action < NOT_PLAIN))
		return action;
	if (kind.protocol == LB_UDP && ARENA_FIND(offset, &service) && service->quic_count)
		return NOT_PLAIN;
	return nat_plain(ctx, steady_kind(kind), kind.tag_size, offset);
}

/* For a packet that matches no service. */
LB_INLINE int nat_plain_reply(struct xdp_md *ctx, struct plain_kind kind)
{
	int action = nat_if_steady(ctx, kind, LB_NAT_BACKEND, 0);

	if (!RARELY(action < NOT_PLAIN))
		return action;
	return action == NAT_UNKNOWN ? report_plain(LB_PASSED, 0)
				     : nat_plain(ctx, steady_kind(kind), kind.tag_size, 0);
}
