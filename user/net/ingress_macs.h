/* Which destination MACs are this host's on an interface. A switch that floods, or a promiscuous
 * card, delivers other hosts' frames too, and balancing those would send each packet twice. */
#pragma once

#include "config/config.h"
#include "net/devices.h"

struct ingress_macs {
	struct ingress_mac entries[INGRESS_MAX_MACS];
	size_t count;
};

/* Appends the entries of one attached interface, and of its ports if it is a bond: its own MAC,
 * those of the devices above it, and the file's. Where they do not fit it appends none, so that the
 * interface takes any frame and loses none. */
void ingress_macs_add(struct ingress_macs *macs, const struct item_set *devices, uint32_t ifindex,
		      const struct config *config);
