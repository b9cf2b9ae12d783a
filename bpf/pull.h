/* Brings a frame's headers into its first buffer, the only one that can be written in place. Some
 * drivers, such as mlx5 at a jumbo MTU, leave that buffer all but empty. The kernel has a helper
 * for this only from 6.18 on, so the frame is lengthened at its head, moved there, and cut at its
 * tail. */
#pragma once

#include "packet.h"

enum {
	PULL_CHUNK = 128
};

struct pull {
	struct xdp_md *ctx;
	__u32 distance, size;
};

static long pull_chunk(__u32 index, struct pull *pull)
{
	__u32 at = index * PULL_CHUNK;
	__u64 last = pull->size - at - 1;
	__u8 bytes[PULL_CHUNK];

	if (last >= PULL_CHUNK)
		last = PULL_CHUNK - 1;
	OPAQUE(last);
	last &= PULL_CHUNK - 1;
	return bpf_xdp_load_bytes(pull->ctx, at + pull->distance, bytes, last + 1) ||
	       bpf_xdp_store_bytes(pull->ctx, at, bytes, last + 1);
}

LB_STEP pull_by(struct xdp_md *ctx, __u32 distance)
{
	struct pull pull = { ctx, distance, bpf_xdp_get_buff_len(ctx) };

	if (bpf_xdp_adjust_head(ctx, -distance))
		return false;
	bpf_loop((pull.size + PULL_CHUNK - 1) / PULL_CHUNK, pull_chunk, &pull, 0);
	return !bpf_xdp_adjust_tail(ctx, -distance);
}

/* Afterwards the first buffer holds the link header, an IP header without options, and `more`. */
LB_INLINE bool pull_headers(struct xdp_md *ctx, const struct lb_packet *pkt, __u32 more)
{
	__u64 linear = (__u8 *)(long)ONCE(ctx->data_end) - (__u8 *)(long)ONCE(ctx->data);
	__u32 wanted = pkt->ip.inner.start + ip_size_of(pkt->ip.inner.family) + more;

	OPAQUE(linear); /* else clang may subtract half a pointer, which the verifier refuses */
	if (wanted > pkt->frame_size)
		wanted = pkt->frame_size;
	return linear >= wanted || pull_by(ctx, wanted - linear);
}
