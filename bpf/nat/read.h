/* Reads which connection a packet of the general path belongs to, into work->in. */
#pragma once

#include "../fragment.h"
#include "work.h"

enum {
	QUOTED_TRANSPORT = 8, /* bytes of it that every ICMP error has */
	NAT_REPLY_PIECES = 1, /* tells the datagrams of replies from those of clients */
};

/* The packet's own addresses. */
LB_INLINE void nat_read_addresses(struct nat_work *work, const struct lb_ip *ip, __u8 protocol)
{
	work->in.kind = nat_kind(ip->inner.family, protocol == IPPROTO_UDP);
	nat_set_addresses(&work->in, ip->source, ip->destination);
}

LB_INLINE bool nat_read_segment(struct xdp_md *ctx, const struct lb_ip *ip, struct nat_work *work)
{
	union nat_transport *header = &work->header;

	if (ip->protocol == IPPROTO_UDP) {
		if (!ip_is_whole(ip, sizeof(header->udp)) ||
		    !FRAME_READ(ctx, ip->transport, &header->udp) ||
		    !(ip->is_piece || udp_fits(&header->udp, transport_size(ip))))
			return false;
	} else if (!ip_is_whole(ip, sizeof(header->tcp)) ||
		   !FRAME_READ(ctx, ip->transport, &header->tcp) ||
		   !tcp_fits((const void *)&header->tcp, transport_size(ip))) {
		return false;
	}
	work->role = NAT_SEGMENT;
	nat_read_addresses(work, ip, ip->protocol);
	work->in.ports = header->ports;
	return true;
}

/* An error counts as coming from the side that the quoted packet was sent to. */
LB_STEP nat_read_error(struct xdp_md *ctx, const struct lb_ip *ip, struct nat_work *work)
{
	struct icmp_header icmp;
	struct lb_ip *quoted;
	__u32 ports;

	if (!NAT_ON || !ip || !work || ip->is_piece || !ip_is_whole(ip, sizeof(icmp)) ||
	    !FRAME_READ(ctx, ip->transport, &icmp) || !is_icmp_error(ip->inner.family, icmp.type))
		return false;
	quoted = &work->quoted;
	__builtin_memset(quoted, 0, sizeof(*quoted));
	if (!parse_ip(ctx, ip->transport + sizeof(icmp), ip->inner.family, quoted) ||
	    quoted->broken || quoted->piece_offset || !is_transport(quoted->protocol) ||
	    quoted->source[0] != ip->destination[0] || quoted->source[1] != ip->destination[1] ||
	    !ip_is_whole(ip, quoted->transport - ip->transport + QUOTED_TRANSPORT) ||
	    !FRAME_READ(ctx, quoted->transport, &ports))
		return false;
	work->role = NAT_ERROR;
	work->in.kind = nat_kind(ip->inner.family, quoted->protocol == IPPROTO_UDP);
	nat_set_addresses(&work->in, quoted->destination, quoted->source);
	work->in.ports = ports << 16 | ports >> 16;
	return true;
}

/* For the pieces that follow the first of a reply. */
LB_STEP nat_lead_pieces(const struct lb_ip *ip, const struct nat_work *work)
{
	struct lb_datagram datagram = { .has_ports = true };
	struct lb_datagram_key key;

	if (!NAT_ON || !ip || !work)
		return 0;
	datagram_key(ip, &key);
	key.reserved = NAT_REPLY_PIECES;
	datagram.seen = clock_now();
	datagram.received = ip->inner.start + ip->inner.length - ip->piece_start;
	datagram.client_port = work->in.ports;
	datagram.service_port = work->in.ports >> 16;
	datagram.protocol = ip->protocol;
	return bpf_map_update_elem(&datagrams, &key, &datagram, BPF_ANY);
}

LB_STEP nat_read_reply_piece(const struct lb_ip *ip, struct nat_work *work)
{
	struct lb_datagram *datagram;
	struct lb_datagram_key key;

	if (!NAT_ON || !ip || !work || !ip_is_whole(ip, 1))
		return false;
	datagram_key(ip, &key);
	key.reserved = NAT_REPLY_PIECES;
	datagram = bpf_map_lookup_elem(&datagrams, &key);
	if (!datagram || (__s64)(clock_now() - datagram->seen) > (__s64)DATAGRAM_LIFETIME)
		return false;
	nat_read_addresses(work, ip, datagram->protocol);
	work->in.ports = datagram->client_port | (__u32)datagram->service_port << 16;
	datagram_count(&key, datagram, ip);
	return true;
}

/* False for a packet that can be of no connection. */
LB_INLINE bool nat_read(struct xdp_md *ctx, const struct lb_packet *pkt, struct nat_work *work)
{
	const struct lb_ip *ip = &pkt->ip;

	if (ip->piece_offset) {
		work->role = NAT_LATER_PIECE;
		if (!pkt->decision.service)
			return nat_read_reply_piece(ip, work);
		nat_read_addresses(work, ip, pkt->flow.protocol);
		work->in.ports = pkt->flow.client_port | (__u32)pkt->flow.service_port << 16;
		return true;
	}
	if (is_transport(ip->protocol))
		return nat_read_segment(ctx, ip, work);
	return ip->protocol == icmp_protocol(ip->inner.family) && nat_read_error(ctx, ip, work);
}
