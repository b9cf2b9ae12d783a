/* A copy of the kernel's network devices, in a set keyed by index. */
#pragma once

#include <net/if.h>

#include "dataplane/next_hop.h"
#include "lib/item_set.h"
#include "net/netlink.h"

struct device {
	uint32_t ifindex;
	uint32_t mtu;
	uint32_t lower; /* of a VLAN device: the one below, if that is in this namespace */
	struct vlan_tag tag;
	char name[IF_NAMESIZE];
	uint8_t mac[6];
	bool ethernet;
	bool plain_bridge; /* one that does not filter VLANs, so frames cross it unchanged */
	bool running;
	bool present;
	uint8_t padding[2]; /* zero, so devices compare as bytes */
};

/* Makes the set match the kernel. Zero or negative errno. */
int devices_read(struct item_set *devices, struct mnl_socket *socket);
/* Takes in RTM_NEWLINK or RTM_DELLINK. 1 if the set changed, else 0 or -ENOMEM. */
int devices_note(struct item_set *devices, const struct nlmsghdr *message);

const struct device *devices_find(const struct item_set *devices, uint32_t ifindex);
/* The plain bridge that `ifindex` is, or that its VLAN devices stand on; else 0. */
uint32_t devices_bridge_below(const struct item_set *devices, uint32_t ifindex);
