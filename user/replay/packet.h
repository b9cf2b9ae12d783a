/* What a replay reads from a frame by itself, to follow flows also where no service takes them. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

enum {
	IPV4_HEADER = 20,
	IPV6_HEADER = 40
};

struct packet {
	struct {
		uint8_t addresses[32], ports[4];
		uint8_t version, protocol;
	} flow;
	bool has_flow; /* TCP or UDP, and not a later fragment */
	bool opens;    /* a SYN */
	size_t ip_size;
};

static inline uint16_t load16(const uint8_t *at)
{
	return at[0] << 8 | at[1];
}

/* Both take an Ethernet frame. This gives the size of its header, VLAN tags included. */
size_t packet_start(const uint8_t *frame, size_t size);
struct packet packet_read(const uint8_t *frame, size_t size);
