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
	AGENT_VERSION_BITS = 32,
	AGENT_QUICK_BITS = 8,
	AGENT_QUICK_SOURCES = 8,
};

struct agent_network_mask {
	__be32 words[4], mask[4];
};

/* A copy of as much of the two lists as fits, which is searched without a call. What is not found
 * here is looked for in the lists' own maps. Index 0 is for IPv4, and 1 for IPv6. */
struct agent_quick {
	struct agent_address addresses[1 << AGENT_QUICK_BITS]; /* by agent_quick_index() */
	struct agent_network_mask sources[2][AGENT_QUICK_SOURCES];
	__u32 source_count[2];
};

static inline __u32 agent_quick_index(const struct agent_address *address)
{
	return __builtin_bswap32(address->words[0] ^ address->words[3]) * 0x9e3779b1U >>
	       (32 - AGENT_QUICK_BITS);
}

_Static_assert(sizeof(struct agent_settings) == 20, "a change needs a new AGENT_LAYOUT");
_Static_assert(sizeof(struct agent_prefix) == 24, "a change needs a new AGENT_LAYOUT");
_Static_assert((int)AGENT_OUTCOME_COUNT <= AGENT_COUNTER_ROOM, "no room for the counters");
