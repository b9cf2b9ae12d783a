/* What the data plane is told of the host's network: how frames reach each backend, and which
 * frames are meant for this host. Padding is zero, so both types compare as bytes. */
#pragma once

#include "lib/address.h"

struct vlan_tag {
	uint16_t protocol; /* 0x8100 or 0x88a8 */
	uint16_t id;
};

struct next_hop {
	uint32_t ifindex;        /* the device that sends the frame; 0: the one it came in on */
	uint32_t mtu;            /* of the outer IP packet; 0: no limit */
	struct vlan_tag tags[2]; /* outermost first */
	uint8_t tag_count;
	bool resolved; /* false: the backend's packets are counted drops */
	uint8_t source_mac[6], destination_mac[6];
	struct address source; /* of the tunnel, in the backend's family */
	uint8_t padding;
};

enum {
	INGRESS_MAX_MACS = 4096
};

/* A destination MAC that is ours on one device. A device's entries stand together, its own MAC
 * first. A device that has no entry takes frames for any MAC. */
struct ingress_mac {
	uint32_t ifindex; /* as the XDP program sees it, so that of a bond's port in native mode */
	uint32_t bond; /* that the device is a port of, or 0; what goes there can leave by the port
			*/
	uint8_t mac[6];
	uint8_t padding[2];
};
