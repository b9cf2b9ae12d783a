/* What the benchmark of NAT and its driver program share. */
#pragma once

#include "driver.h"

enum {
	NAT_DRIVER_MOST_FLOWS = 1 << 20,
	NAT_DRIVER_BACKENDS = 0x0a010000, /* 10.1.0.0/24 */
	NAT_DRIVER_SOURCE = 0x0a020001,   /* 10.2.0.1 */
	NAT_DRIVER_PORT = 8080,
	/* A connection is SYN, SYN-ACK and ACK, and then FIN, FIN and ACK. */
	NAT_DRIVER_HANDSHAKE = 3,
	NAT_DRIVER_CONNECTION = 6,
};

struct nat_driver_state {
	__u32 flows;  /* that are open */
	__u32 next;   /* the flow to open, or the reply to send */
	__u32 stages; /* how many of each connection's packets to send */
	__u32 stage;
	__u32 reply; /* of the connection under way: its backend's number << 16 | its source port */
	__u32 unused;
	__u64 random;
	__u64 seen, mark, span, started, ended; /* as in struct driver_state */
	__u32 replies[NAT_DRIVER_MOST_FLOWS];   /* of the flows that were opened */
};
