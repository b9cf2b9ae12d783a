/* Turns a recorded packet into the Ethernet frame that a balancer would have received. */
#pragma once

#include "replay/recording.h"

struct link_packet {
	const uint8_t *bytes;
	size_t captured, length; /* the length on the wire is at least what was captured */
};

/* Reads `out->link_type` and sets the rest but the time. */
void link_to_ethernet(const struct link_packet *packet, uint8_t frame[RECORDING_MAX_FRAME],
		      struct record *out);
