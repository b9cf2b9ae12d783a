/* Header layouts, and what the general path learns about a packet. */
#pragma once

#include <linux/if_ether.h>
#include <linux/in.h>
#include <linux/in6.h>

#include "maps.h"

enum {
	IP4_PLAIN = 0x45, /* version 4, no options */
	IP4_DONT_FRAGMENT = 0x4000,
	IP4_MORE = 0x2000,
	IP4_OFFSET = 0x1fff,
	TCP_HEADER = 20,
	TCP_FIN = 0x01,
	TCP_SYN = 0x02,
	TCP_RST = 0x04,
	TCP_ACK = 0x10,
	VLAN_TAG = 4,
	MAX_TAGS = 2,
	OWN_TTL = 64,
};

/* These have whole words where the kernel's have bit fields and unions, for fewer instructions. */
struct ip4_header {
	__u8 version_length, tos;
	__be16 length;
	__be16 id, fragment;
	__u8 ttl, protocol;
	__sum16 checksum;
	__be32 source, destination;
};

struct ip6_header {
	__be32 version_class_label;
	__be16 payload_length;
	__u8 next, hop_limit;
	__u64 source[2], destination[2];
};

struct udp_header {
	__be16 source, destination, length;
	__sum16 checksum;
};

/* As far as the flags. */
struct tcp_start {
	__be16 source, destination;
	__be32 sequence, acknowledgement;
	__u8 words, flags; /* the header's length is in the top four bits of `words` */
};

struct icmp_header {
	__u8 type, code;
	__sum16 checksum;
	__be32 rest;
};

/* What the sender needs to know of the client's IP packet. */
struct lb_inner {
	__u32 start;   /* in the frame */
	__u32 length;  /* by its own header */
	__u32 padding; /* bytes of the frame that follow it */
	__u16 id;      /* differs between the packets of a flow, where it matters */
	__u8 family, tos;
	__be16 dont_fragment; /* as in an IPv4 header */
};

struct lb_ip {
	__u64 source[2], destination[2];
	struct lb_inner inner;
	__u32 transport;   /* in the frame; past any options and extension headers */
	__u32 piece_start; /* in the frame; of a fragment's share of the datagram */
	__be32 datagram_id;
	__u16 piece_offset;
	__u8 protocol;
	bool is_piece, more_pieces;
	bool broken; /* `transport` is unknown, and in IPv6 `protocol` too */
};

struct lb_packet {
	struct lb_ip ip;
	struct lb_ip quoted; /* by an ICMP error */
	struct lb_flow flow; /* of an ICMP error, the one it is about */
	struct lb_decision decision;
	__u32 frame_size;
	__u32 ports; /* the destination's struct lb_ports */
	__u32 action;
	__u8 tcp_flags;
	bool is_nat; /* nat_act() is to do what was decided */
};

/* The frame's first `size` bytes, or NULL. */
LB_INLINE void *frame_start(const struct xdp_md *ctx, __u32 size)
{
	__u8 *start = (void *)(long)ONCE(ctx->data);

	return RARELY(start + size > (__u8 *)(long)ONCE(ctx->data_end)) ? NULL : start;
}

/* The same, for the hot path: it costs its caller no second test. */
LB_INLINE bool frame_reach(const struct xdp_md *ctx, __u32 size, __u8 **start)
{
	*start = (void *)(long)ONCE(ctx->data);
	return !RARELY(*start + size > (__u8 *)(long)ONCE(ctx->data_end));
}

/* These reach every buffer of a frame. */
#define FRAME_READ(ctx, offset, to) (!bpf_xdp_load_bytes(ctx, offset, to, sizeof(*(to))))
#define FRAME_WRITE(ctx, offset, from) (!bpf_xdp_store_bytes(ctx, offset, from, sizeof(*(from))))

LB_INLINE __be16 ether_type(__u8 family)
{
	return family == 4 ? bpf_htons(ETH_P_IP) : bpf_htons(ETH_P_IPV6);
}

LB_INLINE __u32 ip_size_of(__u8 family)
{
	return family == 4 ? sizeof(struct ip4_header) : sizeof(struct ip6_header);
}

LB_INLINE bool is_vlan(__be16 type)
{
	return type == bpf_htons(ETH_P_8021Q) || type == bpf_htons(ETH_P_8021AD);
}

LB_INLINE __u8 icmp_protocol(__u8 family)
{
	return family == 4 ? IPPROTO_ICMP : IPPROTO_ICMPV6;
}

LB_INLINE bool is_transport(__u8 protocol)
{
	return protocol == IPPROTO_TCP || protocol == IPPROTO_UDP;
}

LB_INLINE enum lb_protocol protocol_index(__u8 protocol)
{
	return protocol == IPPROTO_UDP ? LB_UDP : LB_TCP;
}

/* The Internet checksum of words whose plain sum is `sum`, which is below 2^47. The product has the
 * sum of its 16-bit parts at the top, and again just below, from where the carry comes round. */
LB_INLINE __sum16 checksum_fold(__u64 sum)
{
	return ~(sum * 0x0001000100010001ULL) >> 48;
}

/* After one 16-bit word has changed (RFC 1624). */
LB_INLINE __sum16 checksum_replace(__sum16 checksum, __u16 from, __u16 to)
{
	return checksum_fold((__u16)~checksum + (__u16)~from + to);
}

LB_INLINE struct lb_inner inner_of_ip4(const struct ip4_header *ip, __u32 start)
{
	return (struct lb_inner){ .start = start,
				  .length = bpf_ntohs(ip->length),
				  .id = ip->id + ip->fragment,
				  .family = 4,
				  .tos = ip->tos,
				  .dont_fragment = ip->fragment & bpf_htons(IP4_DONT_FRAGMENT) };
}

LB_INLINE struct lb_inner inner_of_ip6(const struct ip6_header *ip, __u32 start)
{
	return (struct lb_inner){ .start = start,
				  .length = sizeof(*ip) + bpf_ntohs(ip->payload_length),
				  .family = 6,
				  .tos = bpf_ntohl(ip->version_class_label) >> 20,
				  .dont_fragment = bpf_htons(IP4_DONT_FRAGMENT) };
}

/* `size` is that of the header and its payload. */
LB_INLINE bool tcp_fits(const struct tcp_start *tcp, __s32 size)
{
	__s32 header = tcp->words >> 4 << 2;

	return header >= TCP_HEADER && header <= size;
}

LB_INLINE bool udp_fits(const struct udp_header *udp, __s32 size)
{
	__s32 length = bpf_ntohs(udp->length);

	return length >= (__s32)sizeof(*udp) && length <= size;
}
