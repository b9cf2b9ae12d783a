#include "net/devices.h"

#include <arpa/inet.h>
#include <errno.h>
#include <linux/if.h>
#include <net/if_arp.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum {
	READ_ATTEMPTS = 10
};

static const struct nlattr *link_attribute(const struct nlmsghdr *message, uint16_t type)
{
	return netlink_find(message, sizeof(struct ifinfomsg), type);
}

static enum device_kind kind_named(const struct nlattr *name)
{
	static const struct {
		const char *name;
		enum device_kind kind;
	} kinds[] = {
		{ "vlan", DEVICE_VLAN },
		{ "macvlan", DEVICE_MACVLAN },
		{ "macvtap", DEVICE_MACVLAN },
		{ "bridge", DEVICE_BRIDGE },
		{ "bond", DEVICE_BOND },
		{ "vrf", DEVICE_VRF },
		{ "openvswitch", DEVICE_OPENVSWITCH },
	};

	for (size_t i = 0; name && i < MNL_ARRAY_SIZE(kinds); i++)
		if (!strcmp(kinds[i].name, mnl_attr_get_str(name)))
			return kinds[i].kind;
	return DEVICE_OTHER;
}

static void parse_kind(const struct nlmsghdr *message, struct device *device)
{
	const struct nlattr *info = link_attribute(message, IFLA_LINKINFO);
	const struct nlattr *data = netlink_find_nested(info, IFLA_INFO_DATA);
	uint8_t filtering = 0;
	__be16 protocol = 0;

	device->kind = kind_named(netlink_find_nested(info, IFLA_INFO_KIND));
	if (device->kind == DEVICE_BRIDGE) {
		netlink_copy(netlink_find_nested(data, IFLA_BR_VLAN_FILTERING), &filtering, 1);
		device->plain_bridge = !filtering;
	} else if (device->kind == DEVICE_VLAN) {
		netlink_copy(netlink_find_nested(data, IFLA_VLAN_ID), &device->tag.id, 2);
		netlink_copy(netlink_find_nested(data, IFLA_VLAN_PROTOCOL), &protocol, 2);
		device->tag.protocol = ntohs(protocol);
	}
	if ((device->kind == DEVICE_VLAN || device->kind == DEVICE_MACVLAN) &&
	    !link_attribute(message, IFLA_LINK_NETNSID))
		device->lower = netlink_u32(link_attribute(message, IFLA_LINK));
}

static void parse_device(const struct nlmsghdr *message, struct device *device)
{
	const struct ifinfomsg *link = mnl_nlmsg_get_payload(message);
	const struct nlattr *name = link_attribute(message, IFLA_IFNAME);

	memset(device, 0, sizeof(*device));
	device->ifindex = link->ifi_index;
	device->mtu = netlink_u32(link_attribute(message, IFLA_MTU));
	snprintf(device->name, sizeof(device->name), "%s", name ? mnl_attr_get_str(name) : "?");
	device->ethernet = link->ifi_type == ARPHRD_ETHER &&
			   netlink_copy(link_attribute(message, IFLA_ADDRESS), device->mac, 6);
	device->loopback = link->ifi_type == ARPHRD_LOOPBACK;
	device->master = netlink_u32(link_attribute(message, IFLA_MASTER));
	device->up = link->ifi_flags & IFF_UP;
	/* IFF_RUNNING may follow the carrier a second late. */
	device->running = (link->ifi_flags & (IFF_LOWER_UP | IFF_DORMANT)) == IFF_LOWER_UP;
	device->present = message->nlmsg_type == RTM_NEWLINK;
	parse_kind(message, device);
}

static bool keep_present(void *item, void *context)
{
	const struct device *device = item;

	(void)context;
	if (device->present)
		return true;
	free(item);
	return false;
}

int devices_note(struct item_set *devices, const struct nlmsghdr *message)
{
	const struct ifinfomsg *link = mnl_nlmsg_get_payload(message);
	struct device fresh, *device;

	/* AF_BRIDGE messages are about a port's place in its bridge, not about the device. */
	if (link->ifi_family != AF_UNSPEC)
		return 0;
	parse_device(message, &fresh);
	device = item_set_obtain(devices, &fresh.ifindex, sizeof(*device));
	if (!device)
		return -ENOMEM;
	if (!memcmp(device, &fresh, sizeof(fresh)))
		return 0;
	memcpy(device, &fresh, sizeof(fresh));
	if (!fresh.present)
		item_set_retain(devices, keep_present, NULL);
	return 1;
}

static int note_listed(const struct nlmsghdr *message, void *devices)
{
	if (devices_note(devices, message) >= 0)
		return MNL_CB_OK;
	errno = ENOMEM;
	return MNL_CB_ERROR;
}

int devices_read(struct item_set *devices, struct mnl_socket *socket)
{
	struct item_set fresh = { .key_size = devices->key_size };
	struct ifinfomsg all = { 0 };
	struct netlink_request request;
	struct nlmsghdr *message =
		netlink_start(&request, RTM_GETLINK, NLM_F_DUMP, &all, sizeof(all));
	int result = -EINTR;

	/* With a mask, the kernel also sizes its buffers for the largest device. */
	mnl_attr_put_u32(message, IFLA_EXT_MASK, RTEXT_FILTER_SKIP_STATS);
	/* EINTR: devices came or went during the listing. */
	for (int i = 0; i < READ_ATTEMPTS && result == -EINTR; i++) {
		item_set_clear(&fresh, free);
		result = netlink_ask(socket, message, note_listed, &fresh);
	}
	item_set_clear(result ? &fresh : devices, free);
	if (!result)
		*devices = fresh;
	return result;
}

static int note_index(const struct nlmsghdr *message, void *ifindex)
{
	const struct ifinfomsg *link = mnl_nlmsg_get_payload(message);

	*(int *)ifindex = link->ifi_index;
	return MNL_CB_OK;
}

int devices_ask_index(struct mnl_socket *socket, const char *name)
{
	struct ifinfomsg any = { 0 };
	struct netlink_request request;
	struct nlmsghdr *message = netlink_start(&request, RTM_GETLINK, 0, &any, sizeof(any));
	int ifindex = -EAGAIN;

	if (strlen(name) >= DEVICE_NAME_SIZE)
		return -ENODEV;
	mnl_attr_put_u32(message, IFLA_EXT_MASK, RTEXT_FILTER_SKIP_STATS);
	mnl_attr_put_strz(message, IFLA_ALT_IFNAME, name);
	return netlink_ask(socket, message, note_index, &ifindex) ?: ifindex;
}

const struct device *devices_find(const struct item_set *devices, uint32_t ifindex)
{
	return item_set_find(devices, &ifindex);
}

uint32_t devices_bridge_below(const struct item_set *devices, uint32_t ifindex)
{
	const struct device *device = devices_find(devices, ifindex);

	for (int depth = 0; device && device->lower && depth < DEVICE_DEEPEST_STACK; depth++)
		device = devices_find(devices, device->lower);
	return device && device->plain_bridge ? device->ifindex : 0;
}

uint32_t devices_vrf(const struct item_set *devices, uint32_t ifindex)
{
	const struct device *device = devices_find(devices, ifindex);

	for (int depth = 0; device && device->master && depth < DEVICE_DEEPEST_STACK; depth++)
		device = devices_find(devices, device->master);
	return device && device->kind == DEVICE_VRF ? device->ifindex : 0;
}

const struct device *devices_without_link(const struct item_set *devices,
					  const struct device *device)
{
	const struct device *lowest = NULL;

	for (int depth = 0; device && depth <= DEVICE_DEEPEST_STACK; depth++) {
		if (!device->running)
			lowest = device;
		device = device->lower ? devices_find(devices, device->lower) : NULL;
	}
	return lowest;
}

const char *device_link_problem(const struct device *device)
{
	return !device->up ? "is down" : !device->running ? "has no carrier" : NULL;
}

static bool add_index(struct item_set *set, uint32_t ifindex)
{
	return item_set_obtain(set, &ifindex, sizeof(ifindex));
}

bool devices_add_above(const struct item_set *devices, struct item_set *above)
{
	for (size_t before = 0; before != above->count;) {
		before = above->count;
		for (size_t i = 0; i < devices->count; i++) {
			const struct device *device = devices->items[i];
			const struct device *master = devices_find(devices, device->master);

			if (item_set_find(above, &device->lower) &&
			    !add_index(above, device->ifindex))
				return false;
			if (master && master->kind != DEVICE_VRF &&
			    item_set_find(above, &device->ifindex) &&
			    !add_index(above, master->ifindex))
				return false;
		}
	}
	return true;
}
