/* The MAC addresses of next hops. XDP traffic never touches the kernel's neighbour table, so left
 * alone its entries would go stale unseen; this makes the kernel verify them. */
#pragma once

#include "lib/item_set.h"
#include "net/route_query.h"

struct neighbour {
	struct route_exit key;
	uint32_t users;
	uint32_t port; /* where a bridge has learnt `mac`, or 0 */
	int error;     /* negative errno if the kernel refused to look for it */
	uint8_t mac[6];
	bool known;   /* `mac` may be used */
	bool doubted; /* its last probes went unanswered */
	bool asked;
	bool unreported; /* nobody has seen it yet, so its changes are no news */
};

struct neighbours {
	struct item_set set;
	struct mnl_socket *socket;
	const struct item_set *devices;
	bool table_full; /* stops new entries until the owner clears it */
	bool changed;    /* the owner clears it */
};

/* Counts a user. NULL without memory. */
struct neighbour *neighbours_acquire(struct neighbours *all, const struct route_exit *key);
/* Frees those that have no user. */
void neighbours_sweep(struct neighbours *all);

/* Reads the kernel's entry, and has the kernel confirm it or look for the neighbour. */
void neighbours_verify(struct neighbours *all, struct neighbour *neighbour);
/* Takes in RTM_NEWNEIGH. */
void neighbours_note(struct neighbours *all, const struct nlmsghdr *message);
