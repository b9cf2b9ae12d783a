/* Builds the frames of forwarded probes, from the inside out, and takes their replies apart. */
#pragma once

#include "config/config.h"
#include "dataplane/next_hop.h"

enum {
	PACKET_ROOM = 1024
};

/* The packet is the last `size` bytes of `room`. Callers keep within it. */
struct packet {
	size_t size;
	uint8_t room[PACKET_ROOM];
};

struct packet_ends {
	struct address source, destination;
};

static inline uint16_t packet_get16(const uint8_t *at)
{
	return at[0] << 8 | at[1];
}

static inline void packet_put16(uint8_t *at, uint16_t value)
{
	at[0] = value >> 8;
	at[1] = value;
}

static inline uint8_t *packet_bytes(struct packet *packet)
{
	return packet->room + PACKET_ROOM - packet->size;
}

/* The Internet checksum, on top of the partial sum `sum`. */
uint16_t packet_checksum(const uint8_t *bytes, size_t size, uint32_t sum);

void packet_prepend(struct packet *packet, const void *bytes, size_t size);
void packet_prepend_udp(struct packet *packet, uint16_t source, uint16_t destination);
/* Also fills in the checksum of TCP, UDP or ICMPv6. */
void packet_prepend_ip(struct packet *packet, const struct packet_ends *ends, uint8_t protocol,
		       uint8_t ttl);

struct packet_route {
	enum config_forward forward;
	struct next_hop hop;
	struct address backend;
	uint16_t gue_source_port, gue_port;
};

/* Makes of an IP packet the frame that the balancer would send to the backend. */
void packet_wrap(struct packet *packet, const struct packet_route *route);

/* An IP packet, pointing into the bytes that were parsed. */
struct packet_view {
	struct packet_ends ends;
	uint8_t protocol;
	const uint8_t *transport;
	size_t size; /* of the transport header and what follows; at least 8 */
};

/* Takes a packet that is cut short, as an ICMP error's quote or a first fragment is. */
bool packet_parse(const uint8_t *bytes, size_t size, struct packet_view *out);
