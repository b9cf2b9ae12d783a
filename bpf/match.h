/* From a packet's destination to its service. */
#pragma once

#include "packet.h"

LB_INLINE bool is_address(const struct lb_address *entry, __u8 family, const __u64 address[2])
{
	return entry->address[0] == address[0] && entry->family == family &&
	       (family == 4 || entry->address[1] == address[1]);
}

/* Where the search for an address starts. */
LB_INLINE __u32 address_home(__u8 family, const __u64 address[2])
{
	__u64 root = ONCE(arena()->root);

	return lb_directory_offset(root) +
	       lb_directory_index(root, family, address) * sizeof(struct lb_address);
}

LB_INLINE bool address_find(__u8 family, const __u64 address[2], const struct lb_address **entry)
{
	__u32 offset = address_home(family, address);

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

LB_INLINE bool entry_has_port(const struct lb_address *entry, enum lb_protocol protocol,
			      __be16 port)
{
	return !RARELY((__u32)(bpf_ntohs(port) - entry->first_port) > entry->more_ports) &&
	       !RARELY(!(entry->protocols & 1 << protocol));
}

LB_INLINE __u32 service_match(const struct lb_address *entry, enum lb_protocol protocol,
			      __be16 port)
{
	const struct lb_ports *list;

	if (entry_has_port(entry, protocol, port))
		return entry->service;
	if (!ARENA_FIND(entry->ports, &list))
		return 0;
	return pairs_search(entry->ports + sizeof(*list), list->count,
			    lb_port_key(protocol, bpf_ntohs(port)));
}

LB_INLINE __u32 service_of(const struct lb_flow *flow)
{
	const struct lb_address *entry;

	if (RARELY(!address_find(flow->family, flow->service, &entry)))
		return 0;
	return service_match(entry, protocol_index(flow->protocol), flow->service_port);
}

LB_STEP service_search(__u64 first, __u64 second, __u32 family, __u32 protocol, __u32 port)
{
	return service_of(&(struct lb_flow){ .service = { first, second },
					     .service_port = port,
					     .family = family,
					     .protocol = protocol });
}

/* The same as service_of(), with its loops out of line: the verifier follows all that comes after a
 * loop many times over. It makes no call for most addresses' first two ranges of ports. */
LB_INLINE __u32 service_of_briefly(const struct lb_flow *flow)
{
	enum lb_protocol protocol = protocol_index(flow->protocol);
	const struct lb_address *entry;
	const struct lb_ports *list;
	const struct lb_pair *second;

	if (!ARENA_FIND(address_home(flow->family, flow->service), &entry))
		return 0;
	if (RARELY(!is_address(entry, flow->family, flow->service))) {
		if (!entry->family)
			return 0;
	} else if (entry_has_port(entry, protocol, flow->service_port)) {
		return entry->service;
	} else if (ARENA_FIND(entry->ports, &list) && list->count > 1) {
		second = (const struct lb_pair *)(list + 1) + 1;
		if (lb_port_key(protocol, bpf_ntohs(flow->service_port)) - second->key <=
		    second->span)
			return second->value;
	}
	return service_search(flow->service[0], flow->service[1], flow->family, flow->protocol,
			      flow->service_port);
}

/* Without a port to go by; also gives LB_SEVERAL_SERVICES. */
LB_INLINE __u32 service_by_protocol(__u32 ports, __u8 protocol)
{
	const struct lb_ports *list;

	if (!ARENA_FIND(ports, &list) || !is_transport(protocol))
		return 0;
	return protocol == IPPROTO_UDP ? ONCE(list->sole[LB_UDP]) : ONCE(list->sole[LB_TCP]);
}
