/* Rewrites a frame for its backend. A tunnel leaves the client's IP packet as it is. */
#pragma once

#include "gue.h"
#include "ingress.h"

enum {
	GUE_OVERHEAD = sizeof(struct udp_header) + sizeof(struct gue_header),
	GUE_SOURCE_PORTS = 0xc000, /* the ephemeral range, as a mask */
	FLOW_LABEL_SET = 0x80000,  /* so that a label is never zero */
};

struct lb_tunnel {
	__u32 entropy;
	__u32 hop_bytes; /* room to leave after the GUE header */
	const struct lb_service *service;
	bool simple; /* a constant: the backend is known to have no tags, and one source */
};

LB_INLINE __u32 tag_size_of(const struct lb_backend *backend, const struct lb_tunnel *tunnel)
{
	return tunnel->simple ? 0 : backend->tag_size & 3 * VLAN_TAG;
}

LB_INLINE void write_macs(__u8 *frame, const struct lb_backend *backend)
{
	*(__u64 *)frame = *(const __u64 *)backend->macs;
	*(__u32 *)(frame + 8) = *(const __u32 *)(backend->macs + 8);
}

LB_INLINE void write_ethernet(__u8 *frame, const struct lb_backend *backend, __be16 type)
{
	write_macs(frame, backend);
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

/* Writes the link header, and finds the `size` bytes that follow it. */
LB_INLINE bool write_link(const struct xdp_md *ctx, const struct lb_backend *backend,
			  const struct lb_tunnel *tunnel, __u8 family, __u32 size, __u8 **ip)
{
	__u8 *frame = (void *)(long)ONCE(ctx->data), *end = (void *)(long)ONCE(ctx->data_end);
	__u64 tag_size = tag_size_of(backend, tunnel);

	if (!tunnel->simple)
		OPAQUE(tag_size);
	*ip = frame + tag_size + ETH_HLEN;
	if (RARELY(*ip + size > end) ||
	    (!tunnel->simple && RARELY(frame + ETH_HLEN + MAX_TAGS * VLAN_TAG > end)))
		return false;
	write_macs(frame, backend);
	if (!tunnel->simple && RARELY(backend->tags[0])) {
		*(__be32 *)(frame + 12) = lb_tag_word(backend->tags[0]);
		if (backend->tags[1])
			*(__be32 *)(frame + 16) = lb_tag_word(backend->tags[1]);
	}
	*(__be16 *)(*ip - 2) = ether_type(family);
	return true;
}

/* Each is a constant, which gives each kind of tunnel straight code. */
struct tunnel_kind {
	__u8 family;
	bool gue;
	bool one_source;
};

/* What is added to the outer source's last byte. */
LB_INLINE __u64 source_variation(const struct lb_backend *backend, const struct lb_tunnel *tunnel,
				 struct tunnel_kind kind)
{
	return kind.one_source || tunnel->simple ? 0 : tunnel->entropy & backend->source_mask;
}

/* Sets `rest` to where the hop list goes, of which `reach` bytes can then be written. After a
 * failure the frame has at most lost its padding. */
LB_INLINE enum lb_outcome wrap(struct xdp_md *ctx, const struct lb_backend *backend,
			       const struct lb_inner *inner, const struct lb_tunnel *tunnel,
			       struct tunnel_kind kind, __u32 reach, __u8 **rest)
{
	__u32 ip_size = ip_size_of(kind.family), fixed = ip_size + (kind.gue ? GUE_OVERHEAD : 0);
	__u32 between = kind.gue ? GUE_OVERHEAD + tunnel->hop_bytes : 0;
	__u8 protocol = kind.gue ? IPPROTO_UDP : inner_protocol(inner), *ip;
	__u64 first = ip4_first_word(inner->tos, ip_size + between + inner->length), varied;
	__u32 second = ((inner->id + tunnel->entropy) & 0xffff) | inner->dont_fragment << 16;

	if (kind.family == 4) { /* two registers across the calls, in place of five */
		OPAQUE(first);
		OPAQUE(second);
	}
	if (RARELY(inner->padding) && bpf_xdp_adjust_tail(ctx, -inner->padding))
		return LB_DROP_NO_HEADROOM;
	if (RARELY(bpf_xdp_adjust_head(ctx, inner->start - ETH_HLEN - tag_size_of(backend, tunnel) -
						    ip_size - between)) ||
	    !write_link(ctx, backend, tunnel, kind.family, fixed + reach, &ip))
		return LB_DROP_NO_HEADROOM;
	varied = source_variation(backend, tunnel, kind);
	if (kind.family == 4) {
		write_ip4(ip, backend->addresses[0] | varied << 24,
			  backend->addresses[1] + (varied << 8), protocol, first, second);
	} else {
		write_ip6((void *)ip, backend->addresses, protocol, between + inner->length,
			  inner->tos << 20 | FLOW_LABEL_SET |
				  (tunnel->entropy & (FLOW_LABEL_SET - 1)));
		((struct ip6_header *)ip)->source[1] |= varied << 56;
	}
	if (kind.gue)
		write_gue((void *)(ip + ip_size), inner, tunnel, between + inner->length);
	*rest = ip + fixed;
	return LB_FORWARDED;
}

LB_INLINE enum lb_outcome send_tunnel(struct xdp_md *ctx, const struct lb_backend *backend,
				      const struct lb_inner *inner, const struct lb_tunnel *tunnel,
				      struct tunnel_kind kind)
{
	__u8 *rest;

	return wrap(ctx, backend, inner, tunnel, kind, 0, &rest);
}

/* False if it has run out. */
LB_INLINE bool lower_ttl(__u8 *ip, __u8 family)
{
	struct ip4_header *ip4 = (void *)ip;
	struct ip6_header *ip6 = (void *)ip;
	__u32 sum;

	if (RARELY((family == 4 ? ip4->ttl : ip6->hop_limit) <= 1))
		return false;
	if (family == 6) {
		ip6->hop_limit--;
		return true;
	}
	ip4->ttl--;
	sum = ip4->checksum + 1;
	ip4->checksum = sum + ((sum + 1) >> 16); /* as RFC 1624 has it: never 0xffff */
	return true;
}

/* No header is added, so only the TTL can end a loop between balancers. */
LB_INLINE enum lb_outcome send_l2(struct xdp_md *ctx, const struct lb_backend *backend,
				  const struct lb_inner *inner, const struct lb_tunnel *tunnel)
{
	__s32 shrinkage = inner->start - ETH_HLEN - tag_size_of(backend, tunnel);
	__u8 *ip = (__u8 *)(long)ONCE(ctx->data) + (inner->start & 31);

	if (RARELY(ip + sizeof(struct ip4_header) > (__u8 *)(long)ONCE(ctx->data_end)))
		return LB_DROP_MALFORMED;
	if (!lower_ttl(ip, inner->family))
		return LB_DROP_TTL_EXPIRED;
	if (RARELY(shrinkage) && bpf_xdp_adjust_head(ctx, shrinkage))
		return LB_DROP_NO_HEADROOM;
	return write_link(ctx, backend, tunnel, inner->family, 0, &ip) ? LB_FORWARDED
								       : LB_DROP_NO_HEADROOM;
}

LB_INLINE enum lb_outcome send_ipip4(struct xdp_md *ctx, const struct lb_backend *backend,
				     const struct lb_inner *inner, const struct lb_tunnel *tunnel)
{
	return send_tunnel(ctx, backend, inner, tunnel,
			   (struct tunnel_kind){ 4, .one_source = true });
}

/* For every method of direct return but that one. */
LB_INLINE enum lb_outcome send_other(struct xdp_md *ctx, const struct lb_backend *backend,
				     const struct lb_inner *inner, const struct lb_tunnel *tunnel)
{
	__u32 method = backend->method;

	switch (method) {
	case LB_SEND_L2:
		return send_l2(ctx, backend, inner, tunnel);
	case LB_SEND_IPIP4_VARIED:
		return send_tunnel(ctx, backend, inner, tunnel,
				   (struct tunnel_kind){ .family = 4 });
	case LB_SEND_IPIP6:
		return send_tunnel(ctx, backend, inner, tunnel,
				   (struct tunnel_kind){ .family = 6 });
	case LB_SEND_GUE4:
		return send_tunnel(ctx, backend, inner, tunnel,
				   (struct tunnel_kind){ 4, .gue = true });
	case LB_SEND_GUE6:
		return send_tunnel(ctx, backend, inner, tunnel,
				   (struct tunnel_kind){ 6, .gue = true });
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
	count_sent(backend, length, false);
	return send_action(ctx, backend->ifindex);
}
