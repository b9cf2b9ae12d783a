/* Remembers where each flow of a replay went, in bounded memory. Up to FLOWS_EXACT flows it follows
 * them all. Each time it is full it keeps a random half, which then counts double. */
#pragma once

#include "replay/packet.h"

enum {
	FLOWS_EXACT = 500000
};

struct flow {
	uint64_t key;
	uint32_t service; /* its place in the tally */
	uint32_t backend; /* a hash of its address; 0: none took the last packet */
	uint32_t seen;    /* in seconds */
	uint16_t changes; /* how many were in force at the last packet */
	bool counted : 1;
	bool past_syn : 1; /* so a SYN starts another connection */
	bool moved : 1;    /* ever */
	bool exposed : 1;  /* it is older than the last change, and has not moved since */
};

struct flows;

/* NULL without memory. */
struct flows *flows_new(void);
void flows_free(struct flows *flows);

/* The entry of the packet's flow, valid until the next call; NULL if it has none. With `add`, a
 * flow in the sample gets an entry that is zero but for its key. */
struct flow *flows_find(struct flows *flows, const struct packet *packet, bool add);

/* How many flows each entry stands for. */
uint64_t flows_weight(const struct flows *flows);
