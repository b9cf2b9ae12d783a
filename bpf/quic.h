/* Routes by the server id in a plaintext QUIC-LB connection id: one octet, then the server id. */
#pragma once

#include "choose.h"
#include "parse.h"

enum {
	QUIC_LONG_HEADER = 0x80,
	QUIC_UNROUTABLE = 0xe0, /* these bits of a connection id's first octet, all set */
	QUIC_VERSION_2 = 0x6b3343cf,
	QUIC_SHORT_ID = 2, /* where the server id starts */
	QUIC_LONG_ID = 7,
	QUIC_ID_ROOM = 16,
	QUIC_KNOWN = LB_MAX_SEATS, /* beside a seat: the packet cannot start a connection */
};

/* Before this packet the client has heard from the server, and so uses an id that the server has
 * made. In an Initial or 0-RTT packet the id may be the client's own, which is random. */
LB_INLINE bool quic_is_handshake(const __u8 *payload)
{
	bool second = *(const __be32 *)(payload + 1) == bpf_htonl(QUIC_VERSION_2);

	return (payload[0] >> 4 & 3) == (second ? 3 : 2);
}

/* Gives what the service's table of ids has for one of them, or 0. */
LB_INLINE __u32 quic_find(const struct lb_service *service, const __u8 *start)
{
	__u32 table = arena_offset(service) + service->quic, size = service->quic_id_size;
	__u64 id[2] = { *(const __u64 *)start, 0 }, last = ~0ULL >> (-size * 8 & 63), key;
	const struct lb_pair *pair;

	if (RARELY(size > sizeof(id[0])))
		id[1] = *(const __u64 *)(start + sizeof(id[0])) & last;
	else
		id[0] &= last;
	key = lb_quic_key(id);
	if (!ARENA_FIND(table + lb_quic_place(key, 0, service->quic_count) * sizeof(*pair),
			&pair) ||
	    !ARENA_FIND(table + lb_quic_place(key, pair->span, service->quic_count) * sizeof(*pair),
			&pair))
		return 0;
	return pair->key == key ? pair->value : 0;
}

/* The seat of the live backend that the connection id names, or LB_NOBODY. The payload has `size`
 * bytes, and QUIC_ID_ROOM can be read at `id`. `is_long` is a constant. */
LB_INLINE __u32 quic_route(const struct lb_service *service, const __u8 *payload, const __u8 *id,
			   __s32 size, bool is_long)
{
	__s32 at = is_long ? QUIC_LONG_ID : QUIC_SHORT_ID;
	__u32 found;

	if (size < at + service->quic_id_size || payload[at - 1] >= QUIC_UNROUTABLE ||
	    (is_long && payload[at - 2] <= service->quic_id_size))
		return LB_NOBODY;
	found = quic_find(service, id);
	if (!backend_at(service, found)->alive)
		return LB_NOBODY;
	if (!is_long || quic_is_handshake(payload))
		return (found & (LB_MAX_SEATS - 1)) | QUIC_KNOWN;
	return found & LB_QUIC_NO_NEW ? LB_NOBODY : found;
}

/* What a connection id adds to a packet's event. Its flow has no record, and yet is not new. */
LB_INLINE __u32 quic_event(__u32 named)
{
	return named & QUIC_KNOWN ? TRACK_ONLY_ASKS : 0;
}

/* For the fast path. False if the frame is too short to be read in place. */
LB_INLINE bool quic_plain_seat(const struct lb_service *service, const struct udp_header *udp,
			       const __u8 *end, __u32 *seat)
{
	const __u8 *payload = (const __u8 *)(udp + 1);
	__s32 size = bpf_ntohs(udp->length) - sizeof(*udp);

	if (RARELY(payload + QUIC_SHORT_ID + QUIC_ID_ROOM > end))
		return false;
	if (!RARELY(payload[0] & QUIC_LONG_HEADER)) {
		*seat = quic_route(service, payload, payload + QUIC_SHORT_ID, size, false);
		return true;
	}
	if (payload + QUIC_LONG_ID + QUIC_ID_ROOM > end)
		return false;
	*seat = quic_route(service, payload, payload + QUIC_LONG_ID, size, true);
	return true;
}

/* Reads up to `most` bytes of the `size` that there are. `most` is a constant. */
LB_INLINE bool quic_read(struct xdp_md *ctx, __u32 at, __s32 size, void *to, __u32 most)
{
	__u64 last = size - 1;

	if (size <= 0)
		return false;
	if (last >= most)
		last = most - 1;
	OPAQUE(last);
	return last < most && !bpf_xdp_load_bytes(ctx, at, to, last + 1);
}

/* For the general path. Gives LB_NOBODY too if the packet is no QUIC service's. */
LB_STEP quic_seat(struct xdp_md *ctx, const struct lb_packet *pkt)
{
	__u32 space[3] = { 0 }, at;
	__u8 *payload = (__u8 *)space + 3; /* so that the version is aligned */
	const struct lb_service *service;
	__u64 id[2] = { 0 };
	__s32 size, id_at;

	if (!pkt || !ARENA_FIND(pkt->decision.service, &service) || !service->quic_count ||
	    pkt->ip.protocol != IPPROTO_UDP)
		return LB_NOBODY;
	at = pkt->ip.transport + sizeof(struct udp_header);
	size = transport_size(&pkt->ip) - sizeof(struct udp_header);
	if (!quic_read(ctx, at, size, payload, QUIC_LONG_ID))
		return LB_NOBODY;
	id_at = payload[0] & QUIC_LONG_HEADER ? QUIC_LONG_ID : QUIC_SHORT_ID;
	if (!quic_read(ctx, at + id_at, size - id_at, id, sizeof(id)))
		return LB_NOBODY;
	return id_at == QUIC_LONG_ID ? quic_route(service, payload, (const __u8 *)id, size, true)
				     : quic_route(service, payload, (const __u8 *)id, size, false);
}
