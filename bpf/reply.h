/* The ICMP that the balancer makes itself. It goes back the way the packet came, tags and all. */
#pragma once

#include "oversize.h"
#include "parse.h"
#include "send.h"

enum {
	ICMP4_FRAGMENTATION_NEEDED = 4,
	ICMP4_MAX_QUOTE = 576 - sizeof(struct ip4_header) - sizeof(struct icmp_header),
	ICMP6_MAX_QUOTE = 1280 - sizeof(struct ip6_header) - sizeof(struct icmp_header),
	ERROR_INTERVAL = 1000000, /* nanoseconds, on each CPU */
	ERROR_BURST = 100,
	SUM_CHUNK = 32, /* it lies on the stack, at the end of the longest chain of calls */
};

struct link_header {
	__u16 destination[3], source[3];
	__be16 rest[1 + MAX_TAGS * 2];
};

/* No reply goes to a multicast or unspecified address. */
LB_INLINE bool may_answer(const struct lb_ip *ip)
{
	__u8 first = ip->source[0];

	if (ip->inner.family == 4)
		return first && first < 224;
	return first != 0xff && (ip->source[0] || ip->source[1]);
}

/* Swaps the MACs, and leaves `room` bytes between the link header and the IP packet. */
LB_STEP reply_turn_round(struct xdp_md *ctx, __u64 link_size, __u32 room)
{
	struct link_header link;

	if (link_size < ETH_HLEN || link_size > sizeof(link) || !FRAME_READ(ctx, 0, &link))
		return false;
#pragma unroll
	for (int i = 0; i < 3; i++) {
		__u16 word = link.source[i];

		link.source[i] = link.destination[i];
		link.destination[i] = word;
	}
	return !bpf_xdp_adjust_head(ctx, -room) && !bpf_xdp_store_bytes(ctx, 0, &link, link_size);
}

LB_INLINE bool turn_ip4(struct xdp_md *ctx, const struct lb_ip *ip)
{
	struct ip4_header header;
	__u16 word;

	if (!FRAME_READ(ctx, ip->inner.start, &header))
		return false;
	word = header.ttl | header.protocol << 8;
	header.ttl = OWN_TTL;
	header.checksum = checksum_replace(header.checksum, word, OWN_TTL | header.protocol << 8);
	header.source = ip->destination[0];
	header.destination = ip->source[0];
	return FRAME_WRITE(ctx, ip->inner.start, &header);
}

LB_INLINE bool turn_ip6(struct xdp_md *ctx, const struct lb_ip *ip)
{
	struct ip6_header header;

	if (!FRAME_READ(ctx, ip->inner.start, &header))
		return false;
	header.hop_limit = OWN_TTL;
	__builtin_memcpy(header.source, ip->destination, sizeof(header.source));
	__builtin_memcpy(header.destination, ip->source, sizeof(header.destination));
	return FRAME_WRITE(ctx, ip->inner.start, &header);
}

LB_STEP reply_to_ping(struct xdp_md *ctx, const struct lb_packet *pkt)
{
	struct icmp_header icmp;
	__u16 word;

	if (!pkt || !may_answer(&pkt->ip) || !FRAME_READ(ctx, pkt->ip.transport, &icmp))
		return LB_DROP_MALFORMED;
	word = icmp.type | icmp.code << 8;
	icmp.type = pkt->flow.family == 4 ? ICMP4_ECHO_REPLY : ICMP6_ECHO_REPLY;
	/* Of the two ways to write zero, only this one is right for a message of all zeroes. */
	icmp.checksum = checksum_replace(icmp.checksum, word, icmp.type | icmp.code << 8) ?: 0xffff;
	if (!FRAME_WRITE(ctx, pkt->ip.transport, &icmp) ||
	    !(pkt->flow.family == 4 ? turn_ip4(ctx, &pkt->ip) : turn_ip6(ctx, &pkt->ip)) ||
	    !reply_turn_round(ctx, pkt->ip.inner.start, 0))
		return LB_DROP_MALFORMED;
	return LB_REPLIED_PING;
}

/* The sum of the 16-bit words in up to SUM_CHUNK bytes of the frame. */
LB_STEP reply_sum_chunk(struct xdp_md *ctx, __u32 offset, __u64 size)
{
	__u16 words[SUM_CHUNK / 2] = { 0 };
	int sum = 0;

	if (--size >= SUM_CHUNK)
		size = SUM_CHUNK - 1;
	OPAQUE(size);
	bpf_xdp_load_bytes(ctx, offset, words, (size & (SUM_CHUNK - 1)) + 1);
#pragma nounroll
	for (int i = 0; i < SUM_CHUNK / 2; i++)
		sum += words[i];
	return sum;
}

LB_STEP reply_sum(struct xdp_md *ctx, __u32 offset, __u32 size)
{
	int sum = 0;

#pragma nounroll
	for (__u32 done = 0; done < LB_IP6_LEAST_MTU && done < size; done += SUM_CHUNK)
		sum += reply_sum_chunk(ctx, offset + done, size - done);
	return sum;
}

LB_INLINE bool write_too_big4(struct xdp_md *ctx, const struct lb_ip *ip, __u32 quote, __u32 mtu)
{
	__u32 at = ip->inner.start + sizeof(struct ip4_header);
	struct icmp_header icmp = { ICMP4_UNREACHABLE, ICMP4_FRAGMENTATION_NEEDED, 0,
				    bpf_htonl(mtu) };
	/* Placed so that the addresses, which are written as one word, are aligned. */
	__u64 space[3];
	struct ip4_header *header = (void *)((__u8 *)space + 4);
	__u64 addresses = ip->destination[0] | ip->source[0] << 32;

	write_ip4(header, addresses, lb_address_sum(addresses), IPPROTO_ICMP,
		  ip4_first_word(0, sizeof(*header) + sizeof(icmp) + quote), 0);
	if (!FRAME_WRITE(ctx, ip->inner.start, header) || !FRAME_WRITE(ctx, at, &icmp))
		return false;
	icmp.checksum = checksum_fold((__u32)reply_sum(ctx, at, sizeof(icmp) + quote));
	return FRAME_WRITE(ctx, at, &icmp);
}

LB_INLINE bool write_too_big6(struct xdp_md *ctx, const struct lb_ip *ip, __u32 quote, __u32 mtu)
{
	const __u64 addresses[] = { ip->destination[0], ip->destination[1], ip->source[0],
				    ip->source[1] };
	__u32 at = ip->inner.start + sizeof(struct ip6_header);
	struct icmp_header icmp = { ICMP6_TOO_BIG, 0, 0, bpf_htonl(mtu) };
	__u32 size = sizeof(icmp) + quote, sum;
	struct ip6_header header;

	write_ip6(&header, addresses, IPPROTO_ICMPV6, size, 0);
	if (!FRAME_WRITE(ctx, ip->inner.start, &header) || !FRAME_WRITE(ctx, at, &icmp))
		return false;
	/* The pseudo-header's addresses stand just before the message. */
	sum = reply_sum(ctx, at - sizeof(addresses), sizeof(addresses) + size);
	icmp.checksum = checksum_fold(sum + bpf_htons(size) + bpf_htons(IPPROTO_ICMPV6));
	return FRAME_WRITE(ctx, at, &icmp);
}

/* RFC 1122 and RFC 4443 allow no error about an error, nor in IPv4 about a later fragment. */
LB_INLINE bool deserves_too_big(const struct lb_ip *ip)
{
	return !only_pieces_help(&ip->inner) && may_answer(ip) &&
	       ip->protocol != icmp_protocol(ip->inner.family) &&
	       !(ip->inner.family == 4 && ip->piece_offset);
}

LB_STEP reply_too_big(struct xdp_md *ctx, const struct lb_packet *pkt, __u32 mtu)
{
	__u32 quote, room = sizeof(struct icmp_header);
	const struct lb_ip *ip;

	if (!pkt || !deserves_too_big(&pkt->ip))
		return LB_DROP_TOO_BIG;
	if (!pace_allows(LB_COUNTER_ICMP_PACE, clock_now(), ERROR_INTERVAL, ERROR_BURST))
		return LB_DROP_ICMP_RATE_LIMIT;
	ip = &pkt->ip;
	room += ip->inner.family == 4 ? sizeof(struct ip4_header) : sizeof(struct ip6_header);
	quote = ip->inner.family == 4 ? ICMP4_MAX_QUOTE : ICMP6_MAX_QUOTE;
	if (quote > ip->inner.length)
		quote = ip->inner.length;
	if (bpf_xdp_adjust_tail(ctx, ip->inner.start + quote - pkt->frame_size) ||
	    !reply_turn_round(ctx, ip->inner.start, room) ||
	    !(ip->inner.family == 4
		      ? write_too_big4(ctx, ip, quote, mtu)
		      : write_too_big6(ctx, ip, quote,
				       mtu > LB_IP6_LEAST_MTU ? mtu : LB_IP6_LEAST_MTU)))
		return LB_DROP_NO_HEADROOM;
	return LB_REPLIED_TOO_BIG;
}
