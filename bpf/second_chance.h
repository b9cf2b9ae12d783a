/* Second chance: sends by GUE, naming further backends in the header. */
#pragma once

#include "choose.h"
#include "pieces.h"
#include "send.h"

enum {
	SEAT_BITS = 16
};

struct lb_hops {
	__u64 seats; /* 16 bits each, the first lowest */
	__u32 count, most;
};

LB_INLINE __u32 hop_size(__u8 family)
{
	return family == 4 ? 4 : 16;
}

LB_INLINE bool hops_find(const struct lb_service *service, const struct lb_decision *decision,
			 const __u16 **entries)
{
	return ARENA_FIND(service->hops + (__u64)decision->slot * GUE_MAX_HOPS * sizeof(**entries),
			  entries);
}

/* A hop must be alive and of the first backend's family. */
LB_INLINE void hops_append(const struct lb_service *service, const struct lb_decision *decision,
			   __u8 method, __u32 seat, struct lb_hops *hops)
{
	const struct lb_backend *backend = backend_at(service, seat);

	if (seat != decision->seat && hops->count < hops->most && backend->alive &&
	    backend->method == method)
		hops->seats |= (__u64)seat << hops->count++ * SEAT_BITS;
}

/* A slot's entries never name its owner, which comes first if the packet goes elsewhere. */
LB_INLINE struct lb_hops hops_list(const struct lb_service *service,
				   const struct lb_decision *decision, __u8 method, __u32 most)
{
	struct lb_hops hops = { .most = most < GUE_MAX_HOPS ? most : GUE_MAX_HOPS };
	const __u16 *entries;

	if (!hops_find(service, decision, &entries))
		return hops;
	hops_append(service, decision, method, decision->owner, &hops);
#pragma unroll
	for (int i = 0; i < GUE_MAX_HOPS; i++)
		hops_append(service, decision, method, entries[i] & ~LB_HOP_OWNED, &hops);
	return hops;
}

/* `place` has room for it. */
LB_INLINE void hop_write(__u8 *place, const struct lb_backend *hop, __u8 family)
{
	if (family == 4) {
		*(__be32 *)place = ((const __be32 *)hop->addresses)[1];
	} else {
		*(__u64 *)place = hop->addresses[2];
		*(__u64 *)(place + 8) = hop->addresses[3];
	}
}

/* `family` is a constant, and so is `whole`, which says that the list has GUE_MAX_HOPS. */
LB_INLINE enum lb_outcome hops_wrap(struct xdp_md *ctx, const struct lb_backend *backend,
				    const struct lb_inner *inner, struct lb_tunnel tunnel,
				    struct lb_hops hops, __u8 family, bool whole)
{
	__u32 reach = sizeof(struct gue_hops) + (whole ? GUE_MAX_HOPS * hop_size(family) : 0);
	__u8 *list;

	tunnel.hop_bytes = sizeof(struct gue_hops) + hops.count * hop_size(family);
	if (wrap(ctx, backend, inner, &tunnel, (struct tunnel_kind){ family, .gue = true }, reach,
		 &list) != LB_FORWARDED)
		return LB_DROP_NO_HEADROOM;
	*(__u32 *)list = bpf_htons(family == 4 ? GUE_HOPS_IPV4 : GUE_HOPS_IPV6) | hops.count << 24;
	list += sizeof(struct gue_hops);
#pragma unroll
	for (__u32 i = 0; i < GUE_MAX_HOPS; i++, list += hop_size(family)) {
		__u16 seat = hops.seats >> i * SEAT_BITS;

		if (!whole &&
		    (!seat || list + hop_size(family) > (__u8 *)(long)ONCE(ctx->data_end)))
			break;
		hop_write(list, backend_at(tunnel.service, seat), family);
	}
	return LB_FORWARDED;
}

/* All that a list follows from, in one argument. */
union hops_order {
	struct {
		__u32 slot;
		__u16 seat;
		__u16 most; /* hops to name */
	};
	__u64 packed;
};

LB_INLINE __u64 hops_order_of(const struct lb_decision *decision, __u32 most)
{
	return (union hops_order){ { decision->slot, decision->seat, most } }.packed;
}

/* Rewrites the frame for a backend that can be sent to, and gives an outcome. */
LB_STEP send_with_hops(struct xdp_md *ctx, const struct lb_inner *inner, __u32 offset, __u64 packed,
		       __u32 entropy)
{
	union hops_order order = { .packed = packed };
	struct lb_decision decision = { .slot = order.slot };
	struct lb_tunnel tunnel = { .entropy = entropy };
	const struct lb_backend *backend;
	struct lb_hops hops;

	if (!inner || !ARENA_FIND(offset, &tunnel.service) ||
	    !choose_owner(tunnel.service, &decision))
		return LB_DROP_NO_BACKEND;
	decision.seat = order.seat;
	backend = backend_at(tunnel.service, decision.seat);
	hops = hops_list(tunnel.service, &decision, backend->method, order.most);
	return backend->method == LB_SEND_GUE4
		       ? hops_wrap(ctx, backend, inner, tunnel, hops, 4, false)
		       : hops_wrap(ctx, backend, inner, tunnel, hops, 6, false);
}

/* The commonest list needs no choosing: the packet goes to its slot's owner, over IPv4, and all of
 * the slot's entries will do. False for any other. */
LB_INLINE bool hops_whole(const struct lb_service *service, const struct lb_decision *decision,
			  struct lb_hops *hops)
{
	struct lb_decision table = { .slot = decision->slot };
	const __u16 *entries;

	REREAD(); /* the owner is found again, and so need not be kept for every packet */
	if (RARELY(!choose_owner(service, &table) || decision->seat != table.owner ||
		   !hops_find(service, decision, &entries)))
		return false;
	*hops = (struct lb_hops){ .seats = *(const __u64 *)entries, .count = GUE_MAX_HOPS };
#pragma unroll
	for (int i = 0; i < GUE_MAX_HOPS; i++) {
		const struct lb_backend *hop = backend_at(service, hops->seats >> i * SEAT_BITS);

		if (RARELY(hop->method != LB_SEND_GUE4 || !hop->alive))
			return false;
	}
	return true;
}

/* For a packet that is too big with the longest list: how many hops it has room for, or -1. An
 * IPv6 sender cannot be asked to make that room below the least MTU. */
LB_INLINE int hops_that_fit(const struct lb_backend *backend, const struct lb_inner *inner)
{
	__u32 size = hop_size(backend->method == LB_SEND_GUE4 ? 4 : 6);
	__u32 room = backend->max_length + GUE_MAX_HOPS * size;

	if (inner->family == 4 || inner->length > LB_IP6_LEAST_MTU || inner->length > room)
		return -1;
	return (room - inner->length) / size;
}
