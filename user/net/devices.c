#include "net/devices.h"

#include <arpa/inet.h>
#include <errno.h>
#include <net/if_arp.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum {
	READ_ATTEMPTS = 10,
	DEEPEST_STACK = 8 /* the kernel's limit on nested devices */
};

static const struct nlattr *link_attribute(const struct nlmsghdr *message, uint16_t type)
{
	return netlink_find(message, sizeof(struct ifinfomsg), type);
}

static void parse_kind(const struct nlmsghdr *message, struct device *device)
{
	const struct nlattr *info = link_attribute(message, IFLA_LINKINFO);
	const struct nlattr *kind = netlink_find_nested(info, IFLA_INFO_KIND);
	const struct nlattr *data = netlink_find_nested(info, IFLA_INFO_DATA);
	const char *name = kind ? mnl_attr_get_str(kind) : "";
	uint8_t filtering = 0;
	__be16 protocol = 0;

	if (!strcmp(name, "bridge")) {
		netlink_copy(netlink_find_nested(data, IFLA_BR_VLAN_FILTERING), &filtering, 1);
		device->plain_bridge = !filtering;
	} else if (!strcmp(name, "vlan") && !link_attribute(message, IFLA_LINK_NETNSID)) {
		device->lower = netlink_u32(link_attribute(message, IFLA_LINK));
		netlink_copy(netlink_find_nested(data, IFLA_VLAN_ID), &device->tag.id, 2);
		netlink_copy(netlink_find_nested(data, IFLA_VLAN_PROTOCOL), &protocol, 2);
		device->tag.protocol = ntohs(protocol);
	}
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
	device->running = link->ifi_flags & IFF_RUNNING;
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

const struct device *devices_find(const struct item_set *devices, uint32_t ifindex)
{
	return item_set_find(devices, &ifindex);
}

uint32_t devices_bridge_below(const struct item_set *devices, uint32_t ifindex)
{
	const struct device *device = devices_find(devices, ifindex);

	for (int depth = 0; device && device->lower && depth < DEEPEST_STACK; depth++)
		device = devices_find(devices, device->lower);
	return device && device->plain_bridge ? device->ifindex : 0;
}
