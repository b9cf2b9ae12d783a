/* Rewrites a frame for its backend. A tunnel leaves the client's IP packet as it is. */
#pragma once

#include "gue.h"
#include "packet.h"

enum {
	GUE_OVERHEAD = sizeof(struct udp_header) + sizeof(struct gue_header),
	GUE_SOURCE_PORTS = 0xc000, /* the ephemeral range, as a mask */
	FLOW_LABEL_SET = 0x80000,  /* so that a label is never zero */
};

struct lb_tunnel {
	__u32 entropy;
	__u32 hop_bytes; /* room to leave after the GUE header */
	const struct lb_service *service;
};

LB_INLINE void write_ethernet(__u8 *frame, const struct lb_backend *backend, __be16 type)
{
	*(__u64 *)frame = *(const __u64 *)backend->macs;
	*(__u32 *)(frame + 8) = *(const __u32 *)(backend->macs + 8);
	*(__be16 *)(frame + 12) = type;
}

LB_INLINE __u32 ip4_first_word(__u8 tos, __u32 length)
{
	return IP4_PLAIN | tos << 8 | __builtin_bswap32(length);
}

/* `addresses` holds the source and then the destination, and `sum` is lb_address_sum() of them.
 * `id_and_flags` has no fragment offset, so adding to it does not overflow. */
LB_INLINE void write_ip4(void *place, __u64 addresses, __u32 sum, __u8 protocol, __u64 first,
			 __u32 id_and_flags)
{
	__u32 third = OWN_TTL | protocol << 8;
	__u32 *words = place;

	words[0] = first;
	words[1] = id_and_flags;
	words[2] = third | (__u32)checksum_fold(first + (id_and_flags + third + sum)) << 16;
	*(__u64 *)(words + 3) = addresses;
}

LB_INLINE void write_ip6(struct ip6_header *ip, const __u64 addresses[4], __u8 protocol,
			 __u32 payload, __u32 class_and_label)
{
	ip->version_class_label = bpf_htonl(6U << 28 | class_and_label);
	*(__u32 *)&ip->payload_length = bpf_htons(payload) | protocol << 16 | OWN_TTL << 24;
	ip->source[0] = addresses[0];
	ip->source[1] = addresses[1];
	ip->destination[0] = addresses[2];
	ip->destination[1] = addresses[3];
}

LB_INLINE __u8 inner_protocol(const struct lb_inner *inner)
{
	return inner->family == 4 ? IPPROTO_IPIP : IPPROTO_IPV6;
}

/* The UDP checksum is zero, as RFC 6935 allows for tunnels: the inner packet has its own. */
LB_INLINE void write_gue(struct udp_header *udp, const struct lb_inner *inner,
			 const struct lb_tunnel *tunnel, __u32 size)
{
	udp->source = bpf_htons(tunnel->entropy | GUE_SOURCE_PORTS);
	udp->destination = tunnel->service->gue_port;
	*(__u32 *)&udp->length = bpf_htons(size);
	*(__u32 *)(udp + 1) = tunnel->hop_bytes / 4 | inner_protocol(inner) << 8;
}

/* `family` and `gue` are constants, which gives each kind of tunnel straight code. */
LB_INLINE enum lb_outcome send_tunnel(struct xdp_md *ctx, const struct lb_backend *backend,
				      const struct lb_inner *inner, const struct lb_tunnel *tunnel,
				      __u8 family, bool gue)
{
	__u32 ip_size = family == 4 ? sizeof(struct ip4_header) : sizeof(struct ip6_header);
	__u32 between = gue ? GUE_OVERHEAD + tunnel->hop_bytes : 0;
	__u8 protocol = gue ? IPPROTO_UDP : inner_protocol(inner), *frame;
	__u64 first = ip4_first_word(inner->tos, ip_size + between + inner->length);
	__u32 second = ((inner->id + tunnel->entropy) & 0xffff) | inner->dont_fragment << 16;

	if (family == 4) { /* two registers across the calls, in place of five */
		OPAQUE(first);
		OPAQUE(second);
	}
	if (RARELY(inner->padding) && bpf_xdp_adjust_tail(ctx, -inner->padding))
		return LB_DROP_NO_HEADROOM;
	if (RARELY(bpf_xdp_adjust_head(ctx, inner->start - ETH_HLEN - ip_size - between)) ||
	    !frame_reach(ctx, ETH_HLEN + ip_size + (gue ? GUE_OVERHEAD : 0), &frame))
		return LB_DROP_NO_HEADROOM;
	write_ethernet(frame, backend, ether_type(family));
	if (family == 4)
		write_ip4(frame + ETH_HLEN, backend->addresses[0], backend->addresses[1], protocol,
			  first, second);
	else
		write_ip6((void *)(frame + ETH_HLEN), backend->addresses, protocol,
			  between + inner->length,
			  inner->tos << 20 | FLOW_LABEL_SET |
				  (tunnel->entropy & (FLOW_LABEL_SET - 1)));
	if (gue)
		write_gue((void *)(frame + ETH_HLEN + ip_size), inner, tunnel,
			  between + inner->length);
	return LB_FORWARDED;
}

/* No header is added, so only the TTL can end a loop between balancers. */
LB_INLINE enum lb_outcome send_l2(struct xdp_md *ctx, const struct lb_backend *backend,
				  const struct lb_inner *inner)
{
	__u8 *frame;

	if (inner->start != ETH_HLEN && bpf_xdp_adjust_head(ctx, inner->start - ETH_HLEN))
		return LB_DROP_NO_HEADROOM;
	if (!frame_reach(ctx, ETH_HLEN + sizeof(struct ip4_header), &frame))
		return LB_DROP_MALFORMED;
	if (inner->family == 4) {
		struct ip4_header *ip = (void *)(frame + ETH_HLEN);
		__u16 word = *(__u16 *)&ip->ttl;

		if (RARELY(ip->ttl <= 1))
			return LB_DROP_TTL_EXPIRED;
		ip->ttl--;
		ip->checksum = checksum_replace(ip->checksum, word, word - 1);
	} else {
		struct ip6_header *ip = (void *)(frame + ETH_HLEN);

		if (RARELY(ip->hop_limit <= 1))
			return LB_DROP_TTL_EXPIRED;
		ip->hop_limit--;
	}
	write_ethernet(frame, backend, ether_type(inner->family));
	return LB_FORWARDED;
}

/* Leaves an untagged frame. */
LB_INLINE enum lb_outcome send_rewrite(struct xdp_md *ctx, const struct lb_backend *backend,
				       const struct lb_inner *inner, const struct lb_tunnel *tunnel)
{
	__u32 method = backend->method;

	if (!RARELY(method != LB_SEND_IPIP4))
		return send_tunnel(ctx, backend, inner, tunnel, 4, false);
	OPAQUE(method); /* keeps the commonest method from going through a tree of tests */
	switch (method) {
	case LB_SEND_L2:
		return send_l2(ctx, backend, inner);
	case LB_SEND_IPIP6:
		return send_tunnel(ctx, backend, inner, tunnel, 6, false);
	case LB_SEND_GUE4:
		return send_tunnel(ctx, backend, inner, tunnel, 4, true);
	case LB_SEND_GUE6:
		return send_tunnel(ctx, backend, inner, tunnel, 6, true);
	default:
		return method == LB_SEND_NOBODY ? LB_DROP_NO_BACKEND : LB_DROP_NO_NEXT_HOP;
	}
}

/* Puts a tag, given as in struct lb_backend, outside any that the frame has. */
LB_STEP send_push_tag(struct xdp_md *ctx, __u32 tag)
{
	__u32 *words;

	if (bpf_xdp_adjust_head(ctx, -VLAN_TAG))
		return false;
	words = frame_start(ctx, 2 * ETH_ALEN + VLAN_TAG);
	if (!words)
		return false;
	words[0] = words[1];
	words[1] = words[2];
	words[2] = words[3];
	words[3] = lb_tag_word(tag);
	return true;
}

LB_INLINE bool send_tags(struct xdp_md *ctx, const struct lb_backend *backend)
{
	if (!RARELY(backend->tags[0]))
		return true;
	if (backend->tags[1] && !send_push_tag(ctx, backend->tags[1]))
		return false;
	return send_push_tag(ctx, backend->tags[0]);
}

/* Counts the packet, and gives the XDP action that sends it. */
LB_INLINE int send_off(const struct xdp_md *ctx, const struct lb_backend *backend, __u32 length)
{
	struct lb_counter *row = counter_row();

	count_in(row, backend->counter, length);
	if (RARELY(backend->ifindex && backend->ifindex != ONCE(ctx->ingress_ifindex)))
		return bpf_redirect(backend->ifindex, 0);
	return XDP_TX;
}
