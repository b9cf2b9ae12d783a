/* Hands a packet that is to be sent in pieces to the daemon: see include/pieces.h. */
#pragma once

#include "packet.h"
#include "pieces.h"

struct {
	__uint(type, BPF_MAP_TYPE_RINGBUF);
	__uint(max_entries, 4096);
} oversize SEC(".maps");

/* For a packet that is too big. */
LB_INLINE bool only_pieces_help(const struct lb_inner *inner)
{
	return inner->family == 4 ? !inner->dont_fragment : inner->length <= LB_IP6_LEAST_MTU;
}

/* True uses up some of the allowance, and leaves the packet to be sent in pieces. */
LB_STEP pieces_allowed(struct lb_packet *pkt)
{
	__u64 now = clock_now();

	if (!FEATURE_ON(LB_FEATURE_PIECES) || !pkt || !only_pieces_help(&pkt->ip.inner) ||
	    pkt->ip.inner.length > LB_PIECES_LONGEST ||
	    now > arena()->words[LB_FEATURE_PIECES][LB_PIECES_UNTIL])
		return false;
	pkt->decision.in_pieces = pace_allows(LB_COUNTER_PIECES_PACE, now,
					      1000000000 / LB_PIECES_A_SECOND, LB_PIECES_BURST);
	return pkt->decision.in_pieces;
}

/* `room` is a constant. */
LB_INLINE int oversize_submit(struct xdp_md *ctx, struct lb_oversize note, __u32 room)
{
	struct lb_oversize *place = bpf_ringbuf_reserve(&oversize, sizeof(note) + room, 0);
	__u64 last = note.size - 1;

	if (!place)
		return -1;
	*place = note;
	OPAQUE(last);
	if (last >= room || bpf_xdp_load_bytes(ctx, 0, place + 1, last + 1)) {
		bpf_ringbuf_discard(place, 0);
		return -1;
	}
	bpf_ringbuf_submit(place, 0);
	return XDP_DROP;
}

/* For a frame that is ready for `ifindex`, and has no padding. Gives the XDP action, or -1. */
LB_STEP pieces_hand_over(struct xdp_md *ctx, __u32 ifindex, __u32 length, __u32 limit)
{
	__u32 size = bpf_xdp_get_buff_len(ctx);
	struct lb_oversize note = { .ifindex = ifindex ?: ctx->ingress_ifindex,
				    .size = size,
				    .length = length,
				    .limit = limit };

	if (!FEATURE_ON(LB_FEATURE_PIECES) || size > LB_PIECES_LARGE)
		return -1;
	return size <= LB_PIECES_SMALL ? oversize_submit(ctx, note, LB_PIECES_SMALL)
				       : oversize_submit(ctx, note, LB_PIECES_LARGE);
}
