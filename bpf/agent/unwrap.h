/* Removes the tunnel's headers, so that the host sees the client's packet on this interface. */
#pragma once

#include "parse.h"

/* Before Linux 6.3 only bpf_skb_change_proto() can tell the kernel of a new family. It also resizes
 * the outer header to that family's, which changes what is left to remove. */
static __always_inline bool change_family(struct __sk_buff *skb, __u32 version, __s32 *excess)
{
	const __s32 difference = sizeof(struct ipv6hdr) - sizeof(struct iphdr);
	__be16 type = bpf_htons(version == 4 ? ETH_P_IP : ETH_P_IPV6);

	*excess += version == 4 ? -difference : difference;
	return !bpf_skb_change_proto(skb, type, 0) &&
	       !bpf_skb_store_bytes(skb, offsetof(struct ethhdr, h_proto), &type, sizeof(type), 0);
}

/* RFC 6040: a router's mark of congestion moves to the inner header, or becomes a drop. */
static __always_inline bool keep_congestion_mark(struct __sk_buff *skb, const struct tunnel *tunnel)
{
	if (tunnel->outer.ecn != ECN_CONGESTED)
		return true;
	bpf_skb_pull_data(skb, ETH_HLEN + tunnel->inner.payload - tunnel->inner_start);
	return bpf_skb_ecn_set_ce(skb);
}

/* After a failure the packet is fit only to be dropped. */
static __always_inline bool unwrap(struct __sk_buff *skb, const struct tunnel *tunnel)
{
	__u32 version = tunnel->inner.source.version;
	__s32 excess = tunnel->inner_start - ETH_HLEN;

	if (version != tunnel->outer.source.version && !change_family(skb, version, &excess))
		return false;
	/* Segments that GRO has merged keep their size. */
	return !bpf_skb_adjust_room(skb, -excess, BPF_ADJ_ROOM_MAC, BPF_F_ADJ_ROOM_FIXED_GSO) &&
	       keep_congestion_mark(skb, tunnel);
}
