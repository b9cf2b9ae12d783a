/* From a packet's destination to its service. */
#pragma once

#include "packet.h"

LB_INLINE bool is_address(const struct lb_address *entry, __u8 family, const __u64 address[2])
{
	return entry->address[0] == address[0] && entry->family == family &&
	       (family == 4 || entry->address[1] == address[1]);
}

LB_INLINE bool address_find(__u8 family, const __u64 address[2], const struct lb_address **entry)
{
	__u64 root = ONCE(arena()->root);
	__u32 offset = lb_directory_offset(root) +
		       lb_directory_index(root, family, address) * sizeof(**entry);

	if (!ARENA_FIND(offset, entry))
		return false;
	if (!RARELY(!is_address(*entry, family, address)))
		return true;
#pragma nounroll
	for (int probe = 1; probe < LB_MAX_PROBES && (*entry)->family; probe++) {
		offset += sizeof(**entry);
		if (!ARENA_FIND(offset, entry))
			return false;
		if (is_address(*entry, family, address))
			return true;
	}
	return false;
}

/* The value of the pair that covers `key`, or 0. The search does not branch on a comparison, which
 * would give the verifier 2^18 paths to follow. */
LB_INLINE __u32 pairs_search(__u64 offset, __u32 count, __u64 key)
{
	const struct lb_pair *pair;

#pragma nounroll
	for (int step = 0; step < LB_SEARCH_STEPS && count > 1; step++) {
		__u64 half = count / 2, middle = offset + half * sizeof(*pair);
		__s64 below;

		if (!ARENA_FIND(middle, &pair))
			return 0;
		below = key - pair->key;
		OPAQUE(below);
		below >>= 63;
		OPAQUE(below);
		offset = middle - (half * sizeof(*pair) & below);
		count -= half;
	}
	return ARENA_FIND(offset, &pair) && key - pair->key <= pair->span ? pair->value : 0;
}

LB_STEP pairs_find(__u64 offset, __u32 count, __u64 key)
{
	return count ? pairs_search(offset, count, key) : 0;
}

/* These give a service's offset, or 0. */
LB_INLINE __u32 service_by_port(__u32 ports, enum lb_protocol protocol, __be16 port)
{
	const struct lb_ports *list;

	return ARENA_FIND(ports, &list) ? pairs_find(ports + sizeof(*list), list->count,
						     lb_port_key(protocol, bpf_ntohs(port)))
					: 0;
}

LB_INLINE __u32 service_match(const struct lb_address *entry, enum lb_protocol protocol,
			      __be16 port)
{
	const struct lb_ports *list;

	if (!RARELY((__u32)(bpf_ntohs(port) - entry->first_port) > entry->more_ports) &&
	    !RARELY(!(entry->protocols & 1 << protocol)))
		return entry->service;
	if (!ARENA_FIND(entry->ports, &list))
		return 0;
	return pairs_search(entry->ports + sizeof(*list), list->count,
			    lb_port_key(protocol, bpf_ntohs(port)));
}

/* Without a port to go by; also gives LB_SEVERAL_SERVICES. */
LB_INLINE __u32 service_by_protocol(__u32 ports, __u8 protocol)
{
	const struct lb_ports *list;

	if (!ARENA_FIND(ports, &list) || !is_transport(protocol))
		return 0;
	return protocol == IPPROTO_UDP ? ONCE(list->sole[LB_UDP]) : ONCE(list->sole[LB_TCP]);
}
