/* Which routing table to ask. Packets that arrive in a VRF belong to that VRF's table; with no VRF
 * in play this is one question to the main table. */
#pragma once

#include "config/config.h"
#include "net/devices.h"
#include "net/route_query.h"

struct vrfs {
	struct item_set served; /* the indexes of the balancing interfaces and all above them */
	struct {
		uint32_t ifindex;
		bool direct; /* it has a balancing interface, and not only a VLAN device on one */
	} list[CONFIG_MAX_INTERFACES];
	size_t count;
};

/* Starts zeroed. `ingresses` are the balancing interfaces. True if routes have to be read again. */
bool vrfs_follow(struct vrfs *vrfs, const struct item_set *devices, const uint32_t *ingresses,
		 size_t count);
void vrfs_free(struct vrfs *vrfs);

/* As route_query(), from the first table that has a route. The main one is the last resort. */
void vrfs_route(const struct vrfs *vrfs, struct mnl_socket *socket,
		const struct address *destination, const struct address *source, struct route *out);
