/* The table of forwarding modes. Other code asks a mode for its properties and never names one, so
 * that a new mode is a new row here and a new way to send in the XDP program. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

enum config_forward {
	FORWARD_IPIP,
	FORWARD_GUE,
	FORWARD_L2,
	FORWARD_NAT,
	FORWARD_FULLNAT,
	FORWARD_COUNT
};

struct forward_mode {
	const char *name;
	/* Packets get an outer IP header, which needs a source and which the backend takes off. */
	bool tunnel;
	/* The tunnel is UDP to `gue_port`, and can carry the hop list of `second_chance`. */
	bool over_udp;
	/* Only MACs change, so the backend is on one of the balancer's links, or has a `mac`. */
	bool same_link;
	/* The destination becomes the backend's address and port, and replies come back through the
	 * balancer. In the other modes the backend holds the service address and answers directly.
	 */
	bool translates_destination;
	/* The source becomes one of `nat_source` too, so the backend needs no route to clients. */
	bool translates_source;
};

const struct forward_mode *forward_mode(enum config_forward forward);
/* The mode with exactly this name, or -1. */
int forward_find(const char *name);

/* The bytes that a packet to a backend of this address family may grow by. With second chance that
 * is for the longest hop list, so that a flow's path MTU does not depend on its slot. */
uint32_t forward_overhead(enum config_forward forward, int family, bool second_chance);
