/* The backend agent's maps. Every attach makes new ones, except the counters, which it takes over
 * from the agent that it replaces if that has the same AGENT_LAYOUT. */
#pragma once

#include <linux/types.h>

enum {
	AGENT_LAYOUT = 1,
	AGENT_MAX_PORTS = 8,
	AGENT_COUNTER_ROOM = 16,
};

/* One is counted for each tunnel packet. The values index the counters: add new ones at the end. */
enum agent_outcome {
	AGENT_DELIVERED,     /* unwrapped, and none of the next three */
	AGENT_RESCUED,       /* unwrapped: handed on by another backend, and ours */
	AGENT_UNCLAIMED,     /* unwrapped: not ours, but no hop is left */
	AGENT_HOP_REFUSED,   /* unwrapped: not ours, but the hops left are outside the sources */
	AGENT_HANDED_ON,     /* sent to the next hop */
	AGENT_WRONG_SOURCE,  /* untouched */
	AGENT_WRONG_ADDRESS, /* untouched */
	AGENT_DROPPED,
	AGENT_OUTCOME_COUNT,
};

struct agent_settings {
	__u32 layout;                      /* first in every layout */
	__be16 gue_ports[AGENT_MAX_PORTS]; /* unused places repeat a used one */
};

struct agent_address {
	__u32 version;   /* 4 or 6 */
	__be32 words[4]; /* IPv4 uses the first; the rest are zero */
};

/* A key of the trie of sources, whose length also covers the version. */
struct agent_prefix {
	__u32 bits;
	struct agent_address address;
};

enum {
	AGENT_VERSION_BITS = 32
};

_Static_assert(sizeof(struct agent_settings) == 20, "a change needs a new AGENT_LAYOUT");
_Static_assert(sizeof(struct agent_prefix) == 24, "a change needs a new AGENT_LAYOUT");
_Static_assert((int)AGENT_OUTCOME_COUNT <= AGENT_COUNTER_ROOM, "no room for the counters");
