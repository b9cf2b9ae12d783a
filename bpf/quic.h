/* Routes by the server id in a plaintext QUIC-LB connection id: one octet, then the server id. */
#pragma once

#include "choose.h"
#include "parse.h"

enum {
	QUIC_LONG_HEADER = 0x80,
	QUIC_UNROUTABLE = 0xe0, /* these bits of a connection id's first octet, all set */
	QUIC_MAX_SERVER_ID = 15,
};

struct quic_long_start {
	__u8 flags, version[4], id_size, id_first;
};

/* The seat of the live backend that the packet's connection id names, or LB_NOBODY. */
LB_STEP quic_seat(struct xdp_md *ctx, const struct lb_packet *pkt)
{
	const struct lb_service *service;
	struct quic_long_start start = { 0 };
	__u32 payload, at = 2, seat;
	__u64 id[2] = { 0 }, size;
	__u8 first;

	if (!pkt || !ARENA_FIND(pkt->decision.service, &service))
		return LB_NOBODY;
	payload = pkt->ip.transport + sizeof(struct udp_header);
	size = service->quic_id_size;
	if (bpf_xdp_load_bytes(ctx, payload, &start, at))
		return LB_NOBODY;
	first = start.version[0];
	if (start.flags & QUIC_LONG_HEADER) {
		if (!FRAME_READ(ctx, payload, &start) || start.id_size <= size)
			return LB_NOBODY;
		first = start.id_first;
		at = sizeof(start);
	}
	if ((first & QUIC_UNROUTABLE) == QUIC_UNROUTABLE ||
	    !ip_is_whole(&pkt->ip, sizeof(struct udp_header) + at + size))
		return LB_NOBODY;
	size--;
	OPAQUE(size);
	if (size >= QUIC_MAX_SERVER_ID || bpf_xdp_load_bytes(ctx, payload + at, id, size + 1))
		return LB_NOBODY;
	seat = pairs_find(pkt->decision.service + service->quic, service->quic_count,
			  lb_quic_key(id));
	return seat_is_alive(service, seat) ? seat : LB_NOBODY;
}
