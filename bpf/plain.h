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

/* A plain packet that has found its service. */
struct plain_packet {
	const __u8 *frame;
	const struct lb_service *service;
	__u32 padding;
};

LB_INLINE bool has_plain_header(const struct ip4_header *ip, __u8 family)
{
	if (family == 6)
		return ip->version_length >> 4 == 6;
	return ip->version_length == IP4_PLAIN &&
	       !(ip->fragment & bpf_htons(IP4_MORE | IP4_OFFSET));
}

/* That, and also that the frame is untagged TCP over IPv4, in two comparisons. */
LB_INLINE bool has_simple_header(const __u8 *frame)
{
	const __u32 *words = (const void *)(frame + offsetof(struct ethhdr, h_proto));

	return (words[2] & bpf_htonl((IP4_MORE | IP4_OFFSET) << 16 | 0xff)) ==
		       bpf_htonl(IPPROTO_TCP) &&
	       (words[0] & bpf_htonl(0xffffff00)) == bpf_htonl(ETH_P_IP << 16 | IP4_PLAIN << 8);
}

/* Sets the number of bytes that follow the IP packet. */
LB_INLINE bool is_plain(const __u8 *frame, const __u8 *end, struct plain_kind kind, __u32 *padding)
{
	const struct ip4_header *ip4 = (const void *)(frame + ETH_HLEN);
	const struct tcp_start *tcp = plain_transport(frame, kind.family);
	const struct udp_header *udp = (const void *)tcp;
	__u64 size = end - frame;
	__u32 length;

	OPAQUE(size); /* else clang may subtract from half a pointer, which the verifier refuses */
	if (RARELY((kind.protocol == LB_TCP ? (const __u8 *)(tcp + 1) : (const __u8 *)(udp + 1)) >
		   end))
		return false;
	if (RARELY(!kind.only_simple && !has_plain_header(ip4, kind.family)))
		return false;
	length = plain_inner(frame, kind.family).length;
	size -= ETH_HLEN;
	*padding = size - length;
	OPAQUE(*padding); /* a test of this itself would have the verifier follow the rest twice */
	if (RARELY((__u32)size != length) && ((__u32)size < length || length > MOST_PADDED))
		return false;
	length -= ip_size_of(kind.family);
	return kind.protocol == LB_TCP ? tcp_fits(tcp, length) : udp_fits(udp, length);
}

LB_INLINE bool plain_opens(const __u8 *frame, struct plain_kind kind)
{
	const struct tcp_start *tcp = plain_transport(frame, kind.family);

	return kind.protocol == LB_TCP &&
	       (tcp->flags & (TCP_SYN | TCP_ACK | TCP_FIN | TCP_RST)) == TCP_SYN;
}
