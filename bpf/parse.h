/* Reads the headers of any frame. It records what is wrong and judges nothing, because the packet
 * may be the host's. */
#pragma once

#include "ingress.h"

enum {
	MAX_EXTENSIONS = 16
};

/* Every IPv6 extension header has at least these bytes; the names fit a fragment header. */
struct ip6_extension {
	__u8 next, length;
	__be16 fragment;
	__be32 id;
};

enum {
	ICMP4_ECHO_REPLY = 0,
	ICMP4_UNREACHABLE = 3,
	ICMP4_ECHO = 8,
	ICMP4_TIME_EXCEEDED = 11,
	ICMP4_PARAMETER_PROBLEM = 12,
	ICMP6_UNREACHABLE = 1,
	ICMP6_TOO_BIG = 2,
	ICMP6_PARAMETER_PROBLEM = 4,
	ICMP6_ECHO = 128,
	ICMP6_ECHO_REPLY = 129,
};

struct port_pair {
	__be16 source, destination;
};

LB_INLINE bool is_icmp_error(__u8 family, __u8 type)
{
	if (family == 6)
		return type >= ICMP6_UNREACHABLE && type <= ICMP6_PARAMETER_PROBLEM;
	return type == ICMP4_UNREACHABLE || type == ICMP4_TIME_EXCEEDED ||
	       type == ICMP4_PARAMETER_PROBLEM;
}

LB_INLINE bool is_extension(__u8 protocol)
{
	return protocol == IPPROTO_HOPOPTS || protocol == IPPROTO_ROUTING ||
	       protocol == IPPROTO_FRAGMENT || protocol == IPPROTO_DSTOPTS ||
	       protocol == IPPROTO_AH;
}

/* Steps over one extension header. False where there is none, or no more can be read. */
LB_STEP parse_extension(struct xdp_md *ctx, struct lb_ip *ip)
{
	struct ip6_extension header;

	if (!ip || ip->piece_offset || !is_extension(ip->protocol) ||
	    !FRAME_READ(ctx, ip->transport, &header))
		return false;
	if (ip->protocol == IPPROTO_FRAGMENT) {
		ip->transport += sizeof(header);
		ip->piece_start = ip->transport;
		ip->piece_offset = bpf_ntohs(header.fragment) & ~7;
		ip->more_pieces = bpf_ntohs(header.fragment) & 1;
		ip->datagram_id = header.id;
	} else if (ip->protocol == IPPROTO_AH) {
		ip->transport += (header.length + 2) * 4;
	} else {
		ip->transport += (header.length + 1) * 8;
	}
	ip->protocol = header.next;
	return true;
}

LB_INLINE bool parse_ip6(struct xdp_md *ctx, __u32 start, struct lb_ip *ip)
{
	struct ip6_header header;

	if (!FRAME_READ(ctx, start, &header))
		return false;
	__builtin_memcpy(ip->source, header.source, sizeof(ip->source));
	__builtin_memcpy(ip->destination, header.destination, sizeof(ip->destination));
	ip->inner = inner_of_ip6(&header, start);
	ip->transport = start + sizeof(header);
	ip->protocol = header.next;
#pragma nounroll
	for (int i = 0; i < MAX_EXTENSIONS; i++)
		if (!parse_extension(ctx, ip))
			break;
	ip->broken = bpf_ntohl(header.version_class_label) >> 28 != 6 ||
		     (is_extension(ip->protocol) && !ip->piece_offset);
	return true;
}

LB_INLINE bool parse_ip4(struct xdp_md *ctx, __u32 start, struct lb_ip *ip)
{
	struct ip4_header header;

	if (!FRAME_READ(ctx, start, &header))
		return false;
	ip->source[0] = header.source;
	ip->destination[0] = header.destination;
	ip->inner = inner_of_ip4(&header, start);
	ip->transport = ip->piece_start = start + (header.version_length & 15) * 4;
	ip->protocol = header.protocol;
	ip->piece_offset = (bpf_ntohs(header.fragment) & IP4_OFFSET) * 8;
	ip->more_pieces = bpf_ntohs(header.fragment) & IP4_MORE;
	ip->datagram_id = header.id;
	ip->broken = header.version_length < IP4_PLAIN || header.version_length >> 4 != 4;
	return true;
}

/* Fills `ip`, which is zero. False if the frame ends before the addresses do. */
LB_STEP parse_ip(struct xdp_md *ctx, __u32 start, __u32 family, struct lb_ip *ip)
{
	if (!ip || !(family == 4 ? parse_ip4(ctx, start, ip) : parse_ip6(ctx, start, ip)))
		return false;
	ip->is_piece = ip->piece_offset || ip->more_pieces;
	return true;
}

/* False if the frame is for another host, or holds no IP header. */
LB_INLINE bool parse_frame(struct xdp_md *ctx, struct lb_packet *pkt)
{
	union {
		__u64 first;
		__be16 types[(ETH_HLEN + MAX_TAGS * VLAN_TAG) / 2];
	} link;
	__u32 start = ETH_HLEN;
	__be16 type;

	pkt->frame_size = bpf_xdp_get_buff_len(ctx);
	if (!FRAME_READ(ctx, 0, &link.types) || !(mac_is_surely_ours(ctx, (const __u8 *)&link) ||
						  mac_is_ours(ctx->ingress_ifindex, link.first)))
		return false;
	type = link.types[ETH_ALEN];
#pragma unroll
	for (int tag = 1; tag <= MAX_TAGS && is_vlan(type); tag++) {
		type = link.types[ETH_ALEN + tag * 2];
		start += VLAN_TAG;
	}
	if (type != ether_type(4) && type != ether_type(6))
		return false;
	if (!parse_ip(ctx, start, type == ether_type(4) ? 4 : 6, &pkt->ip))
		return false;
	pkt->ip.inner.padding = pkt->frame_size - start - pkt->ip.inner.length;
	return true;
}

/* Of the transport header and payload; negative where the lengths contradict each other. */
LB_INLINE __s32 transport_size(const struct lb_ip *ip)
{
	return ip->inner.start + ip->inner.length - ip->transport;
}

/* The frame holds all of the IP packet, and that holds `size` bytes past its headers. */
LB_INLINE bool ip_is_whole(const struct lb_ip *ip, __s32 size)
{
	return !ip->broken && (__s32)ip->inner.padding >= 0 && transport_size(ip) >= size;
}

/* Checks the TCP or UDP header and takes its flags. A first fragment need only hold the ports. */
LB_INLINE bool parse_transport(struct xdp_md *ctx, struct lb_packet *pkt)
{
	const struct lb_ip *ip = &pkt->ip;
	struct tcp_start tcp;
	struct udp_header udp;

	if (!ip_is_whole(ip, sizeof(udp)))
		return false;
	if (ip->protocol == IPPROTO_UDP)
		return ip->is_piece ||
		       (FRAME_READ(ctx, ip->transport, &udp) && udp_fits(&udp, transport_size(ip)));
	if (!ip_is_whole(ip, offsetof(struct tcp_start, flags) + 1) ||
	    !FRAME_READ(ctx, ip->transport, &tcp))
		return ip->is_piece;
	pkt->tcp_flags = tcp.flags;
	return ip->is_piece || tcp_fits(&tcp, transport_size(ip));
}
