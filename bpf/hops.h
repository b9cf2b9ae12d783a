/* Second chance: the further backends that a GUE header names. */
#pragma once

#include "send.h"

enum {
	SEAT_BITS = 16
};

LB_INLINE __u32 hops_bytes(const struct lb_packet *pkt, __u8 method)
{
	return sizeof(struct gue_hops) + pkt->hop_count * (method == LB_SEND_GUE4 ? 4 : 16);
}

/* A hop must be alive and of the first backend's family. */
LB_STEP hops_append(struct lb_packet *pkt, __u32 seat, __u32 method)
{
	struct lb_header *header = arena_open();
	const struct lb_backend *backend;

	backend = header && pkt ? backend_at(header, pkt->decision.service, seat) : NULL;
	if (!backend || !backend->alive || backend->method != method ||
	    seat == pkt->decision.seat || pkt->hop_count >= GUE_MAX_HOPS)
		return false;
	pkt->hop_seats |= (__u64)seat << pkt->hop_count++ * SEAT_BITS;
	return true;
}

/* A slot's entries never name its owner, which comes first if the packet goes elsewhere. */
LB_INLINE void hops_list(struct lb_header *header, const struct lb_service *service, __u8 method,
			 struct lb_packet *pkt)
{
	const __u16 *entries =
		arena_at(header, service->hops + (__u64)pkt->decision.slot * GUE_MAX_HOPS *
							 sizeof(*entries));

	if (!entries)
		return;
	if (pkt->decision.owner != pkt->decision.seat)
		hops_append(pkt, pkt->decision.owner, method);
#pragma unroll
	for (int i = 0; i < GUE_MAX_HOPS && entries[i]; i++)
		hops_append(pkt, entries[i] & ~LB_HOP_OWNED, method);
}

/* Fills the room that send_tunnel() has left. `family` is a constant. */
LB_INLINE bool hops_write(struct xdp_md *ctx, struct lb_header *header, const struct lb_packet *pkt,
			  __u8 family)
{
	__u32 at = ETH_HLEN + GUE_OVERHEAD +
		   (family == 4 ? sizeof(struct ip4_header) : sizeof(struct ip6_header));
	__u32 size = family == 4 ? 4 : 16;
	__u8 *frame = frame_start(ctx, at + sizeof(struct gue_hops));

	if (!frame)
		return false;
	*(__u32 *)(frame + at) =
		bpf_htons(family == 4 ? GUE_HOPS_IPV4 : GUE_HOPS_IPV6) | pkt->hop_count << 24;
	at += sizeof(struct gue_hops);
#pragma unroll
	for (__u32 i = 0; i < GUE_MAX_HOPS; i++, at += size) {
		__u16 seat = pkt->hop_seats >> i * SEAT_BITS;
		const struct lb_backend *hop = backend_at(header, pkt->decision.service, seat);

		if (!seat)
			break;
		frame = frame_start(ctx, at + size);
		if (!frame || !hop)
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
