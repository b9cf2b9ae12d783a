/* Reads IP headers of both families into one type, and recognises tunnels. Nothing is written. */
#pragma once

#include <linux/if_ether.h>
#include <linux/in.h>
#include <linux/ip.h>
#include <linux/ipv6.h>
#include <linux/udp.h>

#include <bpf/bpf_endian.h>

#include "gue.h"
#include "maps.h"

enum {
	IPV4_FRAGMENT_BITS = 0x3fff,
	IPV6_FRAGMENT_BITS = 0xfff9,
	MAX_EXTENSIONS = 16,
	ECN_MASK = 3,
	ECN_CONGESTED = 3,
	GUE_MAX_WORDS = 31,
	FARTHEST_IN_PLACE = 256,
};

union ip_header {
	struct iphdr v4;
	struct ipv6hdr v6;
};

struct ip_packet {
	struct agent_address source, destination;
	__u32 payload; /* its offset in the frame */
	__u8 protocol;
	__u8 ecn;
	bool fragment;
};

struct tunnel {
	struct ip_packet outer, inner;
	__u32 inner_start;
	__u32 gue_words;
};

#define LOAD(skb, offset, object) (!bpf_skb_load_bytes(skb, offset, object, sizeof(*(object))))

/* NULL if a driver has left these bytes outside the packet's linear part. */
static __always_inline const void *in_place(const struct __sk_buff *skb, __u64 offset, __u32 size)
{
	const __u8 *start = (void *)(long)*(const volatile __u32 *)&skb->data;

	asm volatile("" : "+r"(offset)); /* so that the offset that is tested is the one used */
	if (offset > FARTHEST_IN_PLACE)
		return NULL;
	start += offset;
	return start + size > (__u8 *)(long)*(const volatile __u32 *)&skb->data_end ? NULL : start;
}

/* As LOAD(), but with no call for most packets. The object consists of 32-bit words. */
#define READ(skb, offset, object)                                                                  \
	({                                                                                         \
		const __u32 *from = in_place(skb, offset, sizeof(*(object)));                      \
                                                                                                   \
		if (from)                                                                          \
			__builtin_memcpy(__builtin_assume_aligned(object, 4),                      \
					 __builtin_assume_aligned(from, 4), sizeof(*(object)));    \
		from || LOAD(skb, offset, object);                                                 \
	})

static __always_inline bool parse_ipv4(struct __sk_buff *skb, __u32 start, struct ip_packet *out)
{
	struct iphdr ip;

	if (!READ(skb, start, &ip) || ip.version != 4 || ip.ihl < sizeof(ip) / 4)
		return false;
	out->source = (struct agent_address){ 4, { ip.saddr } };
	out->destination = (struct agent_address){ 4, { ip.daddr } };
	out->payload = start + ip.ihl * 4;
	out->protocol = ip.protocol;
	out->ecn = ip.tos & ECN_MASK;
	out->fragment = ip.frag_off & bpf_htons(IPV4_FRAGMENT_BITS);
	return true;
}

static __always_inline bool parse_ipv6(struct __sk_buff *skb, __u32 start, struct ip_packet *out)
{
	struct ipv6hdr ip;

	if (!READ(skb, start, &ip) || ip.version != 6)
		return false;
	out->source.version = out->destination.version = 6;
	__builtin_memcpy(out->source.words, &ip.saddr, sizeof(ip.saddr));
	__builtin_memcpy(out->destination.words, &ip.daddr, sizeof(ip.daddr));
	out->payload = start + sizeof(ip);
	out->protocol = ip.nexthdr;
	out->ecn = ip.flow_lbl[0] >> 4 & ECN_MASK;
	out->fragment = false;
	return true;
}

/* Stops before any IPv6 extension header. */
static __always_inline bool parse_ip(struct __sk_buff *skb, __u32 start, __u32 version,
				     struct ip_packet *out)
{
	return version == 4 ? parse_ipv4(skb, start, out) : parse_ipv6(skb, start, out);
}

static __always_inline bool is_extension(__u8 protocol)
{
	return protocol == IPPROTO_HOPOPTS || protocol == IPPROTO_ROUTING ||
	       protocol == IPPROTO_DSTOPTS || protocol == IPPROTO_FRAGMENT ||
	       protocol == IPPROTO_AH;
}

/* Advances to the transport header. False for a fragment, and for a chain with no end in reach. */
static __always_inline bool find_transport(struct __sk_buff *skb, struct ip_packet *ip)
{
	struct {
		__u8 next, length;
		__be16 fragment;
	} header;

	if (ip->source.version == 4)
		return !ip->fragment;
	for (int i = 0; i < MAX_EXTENSIONS && is_extension(ip->protocol); i++) {
		if (!LOAD(skb, ip->payload, &header))
			return false;
		if (ip->protocol == IPPROTO_AH)
			ip->payload += (header.length + 2) * 4;
		else if (ip->protocol != IPPROTO_FRAGMENT)
			ip->payload += (header.length + 1) * 8;
		else if (header.fragment & bpf_htons(IPV6_FRAGMENT_BITS))
			return false;
		else
			ip->payload += 8;
		ip->protocol = header.next;
	}
	return !is_extension(ip->protocol);
}

/* Returns the protocol that GUE carries, or zero for any other datagram. */
static __always_inline __u8 parse_gue(struct __sk_buff *skb, struct tunnel *tunnel)
{
	struct {
		struct udphdr udp;
		struct gue_header gue;
	} __attribute__((aligned(4))) headers;

	if (!READ(skb, tunnel->outer.payload, &headers) || !is_gue_port(headers.udp.dest) ||
	    headers.gue.words > GUE_MAX_WORDS || headers.gue.flags)
		return 0;
	tunnel->gue_words = headers.gue.words;
	tunnel->inner_start += sizeof(headers) + headers.gue.words * 4;
	return headers.gue.protocol;
}

static __always_inline bool parse_tunnel(struct __sk_buff *skb, struct tunnel *tunnel)
{
	bool ipv4 = skb->protocol == bpf_htons(ETH_P_IP);
	__u8 carried;

	if (!ipv4 && skb->protocol != bpf_htons(ETH_P_IPV6))
		return false;
	if (!parse_ip(skb, ETH_HLEN, ipv4 ? 4 : 6, &tunnel->outer) || tunnel->outer.fragment)
		return false;
	tunnel->inner_start = tunnel->outer.payload;
	tunnel->gue_words = 0;
	carried = tunnel->outer.protocol;
	if (carried == IPPROTO_UDP)
		carried = parse_gue(skb, tunnel);
	if (carried != IPPROTO_IPIP && carried != IPPROTO_IPV6)
		return false;
	return parse_ip(skb, tunnel->inner_start, carried == IPPROTO_IPIP ? 4 : 6, &tunnel->inner);
}
