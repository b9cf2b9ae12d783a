/* Second chance: sends by GUE, naming further backends in the header. */
#pragma once

#include "send.h"

enum {
	SEAT_BITS = 16
};

struct lb_hops {
	__u64 seats; /* 16 bits each, the first lowest */
	__u32 count;
};

/* A hop must be alive and of the first backend's family. */
LB_INLINE void hops_append(const struct lb_service *service, const struct lb_decision *decision,
			   __u8 method, __u32 seat, struct lb_hops *hops)
{
	const struct lb_backend *backend = backend_at(service, seat);

	if (seat != decision->seat && hops->count < GUE_MAX_HOPS && backend->alive &&
	    backend->method == method)
		hops->seats |= (__u64)seat << hops->count++ * SEAT_BITS;
}

/* A slot's entries never name its owner, which comes first if the packet goes elsewhere. */
LB_INLINE struct lb_hops hops_list(const struct lb_service *service,
				   const struct lb_decision *decision, __u8 method)
{
	struct lb_hops hops = { 0 };
	const __u16 *entries;

	if (!ARENA_FIND(service->hops + (__u64)decision->slot * GUE_MAX_HOPS * sizeof(*entries),
			&entries))
		return hops;
	hops_append(service, decision, method, decision->owner, &hops);
#pragma unroll
	for (int i = 0; i < GUE_MAX_HOPS; i++)
		hops_append(service, decision, method, entries[i] & ~LB_HOP_OWNED, &hops);
	return hops;
}

/* Fills the room that send_tunnel() has left. `family` is a constant. */
LB_INLINE bool hops_write(struct xdp_md *ctx, const struct lb_service *service, struct lb_hops hops,
			  __u8 family)
{
	__u32 at = ETH_HLEN + GUE_OVERHEAD +
		   (family == 4 ? sizeof(struct ip4_header) : sizeof(struct ip6_header));
	__u32 size = family == 4 ? 4 : 16;
	__u8 *frame;

	if (!frame_reach(ctx, at + sizeof(struct gue_hops), &frame))
		return false;
	*(__u32 *)(frame + at) =
		bpf_htons(family == 4 ? GUE_HOPS_IPV4 : GUE_HOPS_IPV6) | hops.count << 24;
	at += sizeof(struct gue_hops);
#pragma unroll
	for (__u32 i = 0; i < GUE_MAX_HOPS; i++, at += size) {
		__u16 seat = hops.seats >> i * SEAT_BITS;
		const struct lb_backend *hop = backend_at(service, seat);

		if (!seat)
			break;
		if (!frame_reach(ctx, at + size, &frame))
			return false;
		if (family == 4) {
			*(__be32 *)(frame + at) = hop->addresses[0] >> 32;
		} else {
			*(__u64 *)(frame + at) = hop->addresses[2];
			*(__u64 *)(frame + at + 8) = hop->addresses[3];
		}
	}
	return true;
}

LB_INLINE bool hops_wrap(struct xdp_md *ctx, const struct lb_service *service,
			 const struct lb_backend *backend, const struct lb_inner *inner,
			 const struct lb_decision *decision, __u8 family)
{
	struct lb_hops hops =
		hops_list(service, decision, family == 4 ? LB_SEND_GUE4 : LB_SEND_GUE6);
	struct lb_tunnel tunnel = {
		.entropy = decision->entropy,
		.hop_bytes = sizeof(struct gue_hops) + (size_t)hops.count * (family == 4 ? 4 : 16),
		.service = service,
	};

	return send_tunnel(ctx, backend, inner, &tunnel, family, true) == LB_FORWARDED &&
	       hops_write(ctx, service, hops, family);
}

/* For a backend that can be sent to. Gives the XDP action, or minus the reason for a drop. */
LB_STEP send_with_hops(struct xdp_md *ctx, const struct lb_inner *inner,
		       const struct lb_decision *decision)
{
	const struct lb_service *service;
	const struct lb_backend *backend;

	if (!inner || !decision || !ARENA_FIND(decision->service, &service))
		return -LB_DROP_NO_BACKEND;
	backend = backend_at(service, decision->seat);
	if (!(backend->method == LB_SEND_GUE4
		      ? hops_wrap(ctx, service, backend, inner, decision, 4)
		      : hops_wrap(ctx, service, backend, inner, decision, 6)) ||
	    !send_tags(ctx, backend))
		return -LB_DROP_NO_HEADROOM;
	return send_off(ctx, backend, inner->length);
}
