/* Second chance: readdresses a GUE packet to the next backend that it names. A packet leaves with a
 * higher index into its list than it came with, so no list can make it loop. */
#pragma once

#include "parse.h"

static __always_inline __u32 hops_start(const struct tunnel *tunnel)
{
	return tunnel->outer.payload + sizeof(struct udphdr) + sizeof(struct gue_header);
}

/* False if there is no list, or private data of another kind, which the kernel's receiver would
 * skip as well. */
static __always_inline bool parse_hops(struct __sk_buff *skb, const struct tunnel *tunnel,
				       struct gue_hops *hops)
{
	bool ipv4 = tunnel->outer.source.version == 4;

	return tunnel->gue_words && READ(skb, hops_start(tunnel), hops) &&
	       hops->type == bpf_htons(ipv4 ? GUE_HOPS_IPV4 : GUE_HOPS_IPV6) &&
	       tunnel->gue_words == 1U + hops->count * (ipv4 ? 1 : 4);
}

static __always_inline bool load_hop(struct __sk_buff *skb, const struct tunnel *tunnel,
				     __u32 index, struct agent_address *hop)
{
	__u32 first = hops_start(tunnel) + sizeof(struct gue_hops);

	*hop = (struct agent_address){ .version = tunnel->outer.source.version };
	if (hop->version == 4)
		return LOAD(skb, first + index * sizeof(hop->words[0]), &hop->words[0]);
	return LOAD(skb, first + index * sizeof(hop->words), &hop->words);
}

static __always_inline bool same_address(const struct agent_address *a,
					 const struct agent_address *b)
{
	return !((a->words[0] ^ b->words[0]) | (a->words[1] ^ b->words[1]) |
		 (a->words[2] ^ b->words[2]) | (a->words[3] ^ b->words[3]));
}

/* Takes hops off the list up to the first that is another host and trusted. Returns
 * AGENT_HANDED_ON, or why there is none. */
static __always_inline enum agent_outcome choose_hop(struct __sk_buff *skb,
						     const struct tunnel *tunnel,
						     struct gue_hops *hops,
						     struct agent_address *hop)
{
	enum agent_outcome outcome = AGENT_UNCLAIMED;

	for (int i = 0; i < GUE_MAX_HOPS && hops->next < hops->count; i++) {
		if (!load_hop(skb, tunnel, hops->next++, hop) ||
		    same_address(hop, &tunnel->outer.destination))
			continue;
		if (is_trusted(hop))
			return AGENT_HANDED_ON;
		outcome = AGENT_HOP_REFUSED;
	}
	return outcome;
}

/* Keeps right the sum over the whole packet that some drivers supply. */
#define STORE(skb, offset, object)                                                                 \
	(!bpf_skb_store_bytes(skb, offset, object, sizeof(*(object)), BPF_F_RECOMPUTE_CSUM))

/* The header's checksum makes up for the change, so the sum over the packet stays as it is. */
static __always_inline bool readdress_ipv4(struct __sk_buff *skb, const struct ip_packet *outer,
					   const struct agent_address *hop)
{
	__be32 addresses[] = { outer->destination.words[0], hop->words[0] };

	return !bpf_skb_store_bytes(skb, ETH_HLEN + offsetof(struct iphdr, saddr), addresses,
				    sizeof(addresses), 0) &&
	       !bpf_l3_csum_replace(skb, ETH_HLEN + offsetof(struct iphdr, check),
				    outer->source.words[0], hop->words[0], sizeof(__be32));
}

static __always_inline bool readdress_ipv6(struct __sk_buff *skb, const struct ip_packet *outer,
					   const struct agent_address *hop)
{
	return STORE(skb, ETH_HLEN + offsetof(struct ipv6hdr, saddr), &outer->destination.words) &&
	       STORE(skb, ETH_HLEN + offsetof(struct ipv6hdr, daddr), &hop->words);
}

/* This host becomes the source, since many networks drop packets with another host's address. */
static __always_inline bool readdress(struct __sk_buff *skb, const struct tunnel *tunnel,
				      const struct gue_hops *hops, const struct agent_address *hop)
{
	__sum16 none = 0;

	if (!STORE(skb, hops_start(tunnel), hops) ||
	    !STORE(skb, tunnel->outer.payload + offsetof(struct udphdr, check), &none))
		return false;
	return hop->version == 4 ? readdress_ipv4(skb, &tunnel->outer, hop)
				 : readdress_ipv6(skb, &tunnel->outer, hop);
}
