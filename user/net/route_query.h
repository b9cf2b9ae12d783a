/* Asks the kernel how it would route to one address, rules and learnt path MTUs included. */
#pragma once

#include "net/netlink.h"

enum {
	ROUTE_MAX_EXITS = 4
};

/* A neighbour on a device. Padding is zero. */
struct route_exit {
	uint32_t ifindex;
	struct address address; /* the gateway, of either family, or the destination itself */
	uint8_t padding[3];
};

/* Compares as bytes. */
struct route {
	int error;    /* negative errno where there is no route */
	uint32_t mtu; /* 0: the device's */
	uint32_t vrf; /* the device whose table it is from, or 0 */
	struct address source;
	uint8_t type; /* RTN_UNICAST, RTN_LOCAL, ... */
	bool on_link;
	uint8_t exit_count; /* 0 unless unicast */
	/* The kernel's choice first, then other live next hops of a multipath route. */
	struct route_exit exits[ROUTE_MAX_EXITS];
};

/* `source` has family 0, or selects among the host's routing rules if it is the host's own. */
void route_query(struct mnl_socket *socket, const struct address *destination,
		 const struct address *source, struct route *out);
/* The same in the table of a VRF device, or with 0 in the usual ones. */
void route_query_in(struct mnl_socket *socket, uint32_t vrf, const struct address *destination,
		    const struct address *source, struct route *out);

/* True if the question itself failed, which says nothing about the route. */
bool route_is_unanswered(const struct route *route);

/* An address that is behind the default route, and is nobody's: one reserved for documentation. */
struct address route_distant_client(int family);
