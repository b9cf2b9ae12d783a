/* A copy of the kernel's network devices, in a set keyed by index. */
#pragma once

#include <net/if.h>

#include "dataplane/next_hop.h"
#include "lib/item_set.h"
#include "net/netlink.h"

enum device_kind {
	DEVICE_OTHER,
	DEVICE_VLAN,
	DEVICE_MACVLAN,
	DEVICE_BRIDGE,
	DEVICE_BOND,
	DEVICE_VRF,
	DEVICE_OPENVSWITCH,
};

enum {
	DEVICE_NAME_SIZE = 128,  /* alternative names may be this long */
	DEVICE_DEEPEST_STACK = 8 /* the kernel's limit on nested devices */
};

struct device {
	uint32_t ifindex;
	uint32_t mtu;
	uint32_t lower;  /* of a VLAN device or macvlan: the one below, if in this namespace */
	uint32_t master; /* the bond, bridge or VRF that it belongs to */
	struct vlan_tag tag;
	char name[IF_NAMESIZE];
	uint8_t mac[6];
	uint8_t kind;
	bool ethernet, loopback;
	bool plain_bridge; /* one that does not filter VLANs, so frames cross it unchanged */
	bool up, running;
	bool present;
	uint8_t padding[3]; /* zero, so devices compare as bytes */
};

/* Makes the set match the kernel. Zero or negative errno. */
int devices_read(struct item_set *devices, struct mnl_socket *socket);
/* Takes in RTM_NEWLINK or RTM_DELLINK. 1 if the set changed, else 0 or -ENOMEM. */
int devices_note(struct item_set *devices, const struct nlmsghdr *message);
/* Asks the kernel for the device with this name or alternative name. Returns its index, -ENODEV if
 * there is none, or another negative errno if the question failed. */
int devices_ask_index(struct mnl_socket *socket, const char *name);

const struct device *devices_find(const struct item_set *devices, uint32_t ifindex);
/* The plain bridge that `ifindex` is, or that its VLAN devices stand on; else 0. */
uint32_t devices_bridge_below(const struct item_set *devices, uint32_t ifindex);
/* The VRF that the device or its bond or bridge belongs to; else 0. */
uint32_t devices_vrf(const struct item_set *devices, uint32_t ifindex);
/* The lowest of the device and those that it stands on to have no link; NULL if all have. */
const struct device *devices_without_link(const struct item_set *devices,
					  const struct device *device);
/* NULL, "is down" or "has no carrier". */
const char *device_link_problem(const struct device *device);

/* `above` is a set of indexes. Adds every device that gets frames through those in it: their bonds
 * and bridges, VLAN devices and macvlans, and so on upwards. False without memory. */
bool devices_add_above(const struct item_set *devices, struct item_set *above);
