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
#include "plain_send.h"
#include "quic.h"
#include "seat.h"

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

/* For a packet that has its service. */
LB_INLINE int plain_serve(struct xdp_md *ctx, const struct plain_packet *pkt,
			  struct plain_kind kind)
{
	/* NOLINTNEXTLINE(clang-analyzer-core.uninitialized.Assign): only MATCHED leads here */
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
	return final_action(FEATURE_ON(LB_FEATURE_NAT) ? nat_plain_reply(ctx, kind)
						       : report_plain(LB_PASSED, 0));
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
	/* Nested, since clang lays BPF code out in the order of its source, however rare it is. */
	if (offset && ARENA_FIND(offset, &pkt.service)) {
		if (!RARELY(has_more_to_it(pkt.service))) {
			flow = plain_flow(frame, kind);
			choose_slot(pkt.service, &flow, &decision);
			if (choose_owner(pkt.service, &decision) && !RARELY(decision.watched))
				return plain_send(ctx, &pkt, kind, &decision);
		}
		return leave_matched(&pkt, out);
	}
	return plain_unmatched(ctx, kind);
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
