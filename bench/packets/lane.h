/* One contestant behind its own copy of the driver. Nothing is attached and nothing is sent.
 * A contestant that misbehaves ends the benchmark with a message. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

enum {
	LANE_IDLE = -1,
	LANE_ONLY_WRAP = -2,
	LANE_BACKENDS = 100,
	LANE_PORT = 80
};

enum traffic_kind {
	TRAFFIC_TCP,
	TRAFFIC_UDP,
	TRAFFIC_SYN_FLOOD
};

struct traffic {
	enum traffic_kind kind;
	uint32_t flows, services;
	bool ipv6;
};

struct lane {
	const char *name;
	struct traffic traffic;
	bool wraps;
	struct driver_bpf *driver;
};

/* `program` is a descriptor, LANE_IDLE or LANE_ONLY_WRAP. */
struct lane lane_open(const char *name, int program, const struct traffic *traffic, bool wraps);
void lane_close(struct lane *lane);

/* Checks the output for the first flows against `idle`'s, and that `least` backends get some. */
void lane_verify(struct lane *lane, struct lane *idle, uint32_t least);
/* Sends the first packets of these flows. */
void lane_open_flows(struct lane *lane, uint32_t first, uint32_t count);
/* Nanoseconds a packet, after an untimed lead-in that refills the caches. */
double lane_time(struct lane *lane, uint32_t packets);
