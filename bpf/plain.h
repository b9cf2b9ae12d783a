/* Reads a plain packet, which is whole TCP or UDP with no IP options, straight from its frame. */
#pragma once

#include "packet.h"

enum {
	NOT_PLAIN = -1,
	NOT_SIMPLE = -2, /* not of the commonest kind, but perhaps plain */
	MATCHED = -3,    /* plain, and its service is found */
	LEAST_PLAIN = ETH_HLEN + sizeof(struct ip4_header) + sizeof(struct udp_header),
	MOST_PADDED = 64 /* a longer packet with padding may lie in several buffers */
};

/* The first three are constants, so that every kind gets straight code. */
struct plain_kind {
	__u8 family;
	enum lb_protocol protocol;
	bool only_simple;
	__u32 tag_size; /* 0 or VLAN_TAG */
};

/* Where an untagged frame with the same IP packet would start: the `frame` of what follows. */
LB_INLINE __u8 *plain_frame(const struct xdp_md *ctx, struct plain_kind kind)
{
	return (__u8 *)(long)ctx->data + (kind.tag_size & VLAN_TAG);
}

LB_INLINE const void *plain_transport(const __u8 *frame, __u8 family)
{
	return frame + ETH_HLEN + ip_size_of(family);
}

LB_INLINE struct lb_inner plain_inner(const __u8 *frame, __u8 family)
{
	REREAD();
	return family == 4 ? inner_of_ip4((const void *)(frame + ETH_HLEN), ETH_HLEN)
			   : inner_of_ip6((const void *)(frame + ETH_HLEN), ETH_HLEN);
}

LB_INLINE struct lb_flow plain_flow(const __u8 *frame, struct plain_kind kind)
{
	const struct ip4_header *ip4 = (const void *)(frame + ETH_HLEN);
	const struct ip6_header *ip6 = (const void *)(frame + ETH_HLEN);
	const struct udp_header *ports = plain_transport(frame, kind.family);
	bool is_ip4 = kind.family == 4;

	REREAD();
	return (struct lb_flow){
		.client = { is_ip4 ? ip4->source : ip6->source[0], is_ip4 ? 0 : ip6->source[1] },
		.service = { is_ip4 ? ip4->destination : ip6->destination[0],
			     is_ip4 ? 0 : ip6->destination[1] },
		.client_port = ports->source,
		.service_port = ports->destination,
		.family = kind.family,
		.protocol = kind.protocol == LB_TCP ? IPPROTO_TCP : IPPROTO_UDP,
	};
}
