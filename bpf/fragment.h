/* Keeps the pieces of a datagram together: all go where the piece that came first went. */
#pragma once

#include "choose.h"
#include "parse.h"

#define DATAGRAM_LIFETIME 10000000000ULL

LB_INLINE void datagram_key(const struct lb_ip *ip, struct lb_datagram_key *key)
{
	__builtin_memcpy(key->client, ip->source, sizeof(key->client));
	__builtin_memcpy(key->service, ip->destination, sizeof(key->service));
	key->id = ip->datagram_id;
	key->family = ip->inner.family;
	key->protocol = key->family == 4 ? ip->protocol : 0;
	key->reserved = 0;
}

/* Forgets a datagram that is complete, so that its id can be used again. */
LB_INLINE void datagram_count(const struct lb_datagram_key *key, struct lb_datagram *datagram,
			      const struct lb_ip *ip)
{
	__u32 size = ip->inner.start + ip->inner.length - ip->piece_start;

	__sync_fetch_and_add(&datagram->received, size);
	if (!ip->more_pieces)
		datagram->total = ip->piece_offset + size;
	if (ONCE(datagram->received) == ONCE(datagram->total))
		bpf_map_delete_elem(&datagrams, key);
}

/* The service's offset is looked up anew, since a change may have moved it. */
LB_INLINE bool datagram_decide(const struct lb_datagram *datagram, struct lb_packet *pkt)
{
	__u32 offset = datagram->has_ports
			       ? service_by_port(pkt->ports, protocol_index(datagram->protocol),
						 datagram->service_port)
			       : service_by_protocol(pkt->ports, datagram->protocol);
	const struct lb_service *service;

	if (!datagram->decision.service)
		return true;
	if (offset <= LB_SEVERAL_SERVICES || !ARENA_FIND(offset, &service) ||
	    service->id != datagram->service_id ||
	    datagram->decision.slot >= service->geometry.size ||
	    datagram->decision.seat >= service->seat_count ||
	    datagram->decision.owner >= service->seat_count)
		return false;
	pkt->decision = datagram->decision;
	pkt->decision.service = offset;
	pkt->decision.choice = LB_CHOICE_FRAGMENT;
	pkt->flow.protocol = datagram->protocol;
	pkt->flow.client_port = datagram->client_port;
	pkt->flow.service_port = datagram->service_port;
	return true;
}

/* A first piece fills in the ports. False if it shows that the id is now another datagram's. */
LB_INLINE bool datagram_take_ports(struct lb_datagram *datagram, const struct lb_flow *flow)
{
	if (datagram->has_ports)
		return datagram->client_port == flow->client_port &&
		       datagram->service_port == flow->service_port;
	datagram->client_port = flow->client_port;
	datagram->service_port = flow->service_port;
	datagram->has_ports = true;
	return true;
}

/* True if an earlier piece has decided. The decision names no service if that was the host's. */
LB_STEP fragment_follow(struct lb_packet *pkt)
{
	struct lb_datagram *datagram;
	struct lb_datagram_key key;

	if (!pkt)
		return false;
	datagram_key(&pkt->ip, &key);
	datagram = bpf_map_lookup_elem(&datagrams, &key);
	if (!datagram)
		return false;
	if ((__s64)(clock_now() - datagram->seen) > (__s64)DATAGRAM_LIFETIME ||
	    (!pkt->ip.piece_offset && !datagram_take_ports(datagram, &pkt->flow)) ||
	    !datagram_decide(datagram, pkt)) {
		bpf_map_delete_elem(&datagrams, &key);
		return false;
	}
	datagram_count(&key, datagram, &pkt->ip);
	return true;
}

/* Makes the packet's decision that of the pieces to come, unless another CPU has been quicker. */
LB_STEP fragment_lead(struct lb_packet *pkt)
{
	const struct lb_service *service;
	struct lb_datagram datagram = { 0 };
	struct lb_datagram_key key;

	if (!pkt || !ARENA_FIND(pkt->decision.service, &service))
		return 0;
	datagram_key(&pkt->ip, &key);
	datagram.seen = clock_now();
	datagram.decision = pkt->decision;
	datagram.received = pkt->ip.inner.start + pkt->ip.inner.length - pkt->ip.piece_start;
	datagram.total = pkt->ip.more_pieces ? 0 : pkt->ip.piece_offset + datagram.received;
	datagram.client_port = pkt->flow.client_port;
	datagram.service_port = pkt->flow.service_port;
	datagram.service_id = service->id;
	datagram.has_ports = !pkt->ip.piece_offset;
	datagram.protocol = pkt->flow.protocol;
	return bpf_map_update_elem(&datagrams, &key, &datagram, BPF_NOEXIST) != 0;
}
