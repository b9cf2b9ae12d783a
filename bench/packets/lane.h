/* One contestant behind its own copy of the driver. Nothing is attached and nothing is sent.
 * A contestant that misbehaves ends the benchmark with a message. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

enum {
	LANE_IDLE = -1,
	LANE_BACKENDS = 100,
	LANE_PORT = 80
};

enum traffic_kind {
	TRAFFIC_TCP, /* bare ACKs */
	TRAFFIC_UDP,
	TRAFFIC_SYN,
	TRAFFIC_MIXED,        /* whole short TCP connections */
	TRAFFIC_QUIC_BY_ID,   /* each flow's connection id names a backend */
	TRAFFIC_QUIC_BY_HASH, /* it names none */
};

struct traffic {
	enum traffic_kind kind;
	uint32_t flows; /* 0: a flood, in which no flow comes back */
	uint32_t services;
	bool ipv6, tagged;
};

static inline bool traffic_is_udp(const struct traffic *traffic)
{
	return traffic->kind == TRAFFIC_UDP || traffic->kind >= TRAFFIC_QUIC_BY_ID;
}

struct lane {
	const char *name;
	struct traffic traffic;
	bool wraps;
	bool drops; /* every packet, as it is meant to */
	struct driver_bpf *driver;
};

/* `program` is a descriptor or LANE_IDLE. */
struct lane lane_open(const char *name, int program, const struct traffic *traffic, bool wraps);
void lane_close(struct lane *lane);

/* Checks the output for the first flows against `idle`'s, and that `least` backends get some. */
void lane_verify(struct lane *lane, struct lane *idle, uint32_t least);
/* Sends the first two packets of these flows. */
void lane_open_flows(struct lane *lane, uint32_t first, uint32_t count);
/* Makes a flood go on from this flow. */
void lane_skip_to(struct lane *lane, uint32_t flow);
/* Nanoseconds a packet, after an untimed lead-in that refills the caches. */
double lane_time(struct lane *lane, uint32_t packets);
