/* From a packet's destination to its service. */
#pragma once

#include "packet.h"

LB_INLINE const struct lb_address *address_find(struct lb_header *header, __u8 family,
						const __u64 address[2])
{
	__u64 root = ONCE(header->root);
	__u64 offset = lb_directory_offset(root) +
		       (__u64)lb_directory_index(root, family, address) * sizeof(struct lb_address);

#pragma nounroll
	for (int probe = 0; probe < LB_MAX_PROBES; probe++) {
		const struct lb_address *entry = arena_at(header, offset);

		if (!entry)
			break;
		if (!RARELY(entry->address[0] != address[0] || entry->family != family ||
			    (family == 6 && entry->address[1] != address[1])))
			return entry;
		if (!entry->family)
			break;
		offset += sizeof(*entry);
	}
	return NULL;
}

/* The value of the pair that covers `key`, or 0. The search does not branch on a comparison, which
 * would give the verifier 2^18 paths to follow. */
LB_STEP pairs_find(__u64 offset, __u32 count, __u64 key)
{
	struct lb_header *header = arena_open();
	const struct lb_pair *pair;

	if (!header || !count)
		return 0;
#pragma nounroll
	for (int step = 0; step < LB_SEARCH_STEPS && count > 1; step++) {
		__u64 half = count / 2, middle = offset + half * sizeof(*pair);
		__s64 below;

		pair = arena_at(header, middle);
		if (!pair)
			return 0;
		below = key - pair->key;
		OPAQUE(below);
		below >>= 63;
		OPAQUE(below);
		offset = middle - (half * sizeof(*pair) & below);
		count -= half;
	}
	pair = arena_at(header, offset);
	return pair && key - pair->key <= pair->span ? pair->value : 0;
}

/* These give a service's offset, or 0. */
LB_INLINE __u32 service_by_port(struct lb_header *header, __u32 ports, enum lb_protocol protocol,
				__be16 port)
{
	const struct lb_ports *list = arena_at(header, ports);

	return list ? pairs_find(ports + sizeof(*list), list->count,
				 lb_port_key(protocol, bpf_ntohs(port)))
		    : 0;
}

LB_INLINE __u32 service_match(struct lb_header *header, const struct lb_address *entry,
			      enum lb_protocol protocol, __be16 port)
{
	if (RARELY((__u32)(bpf_ntohs(port) - entry->first_port) > entry->more_ports ||
		   !(entry->protocols & 1 << protocol)))
		return service_by_port(header, entry->ports, protocol, port);
	return entry->service;
}

/* Without a port to go by; also gives LB_SEVERAL_SERVICES. */
LB_INLINE __u32 service_by_protocol(struct lb_header *header, __u32 ports, __u8 protocol)
{
	const struct lb_ports *list = arena_at(header, ports);

	if (!list || !is_transport(protocol))
		return 0;
	return protocol == IPPROTO_UDP ? ONCE(list->sole[LB_UDP]) : ONCE(list->sole[LB_TCP]);
}
