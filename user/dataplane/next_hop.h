/* How frames reach one backend. Padding is zero, so next hops compare as bytes. */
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
