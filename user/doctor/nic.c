#include "doctor/nic.h"

#include <errno.h>
#include <linux/ethtool.h>
#include <linux/genetlink.h>
#include <linux/if_bonding.h>
#include <linux/sockios.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/param.h>

#include "net/devices.h"

/* From <linux/netdev.h>, which is newer than the oldest headers that we build with, and
 * <linux/if_tunnel.h>, which clashes with <net/if.h>. */
enum {
	NETDEV_GET = 1,
	NETDEV_IFINDEX = 1,
	NETDEV_XDP_FEATURES = 3,
	FEATURE_BASIC = 1,
	FEATURE_XMIT = 4,
	FEATURE_LARGE_FRAMES = 32,
	TUNNEL_PROTOCOL = 9,
};

static uint32_t ethtool_value(int fd, const char *name, uint32_t command)
{
	struct ethtool_value value = { .cmd = command };
	struct ifreq request = { .ifr_data = (void *)&value };

	memcpy(request.ifr_name, name, IF_NAMESIZE);
	return ioctl(fd, SIOCETHTOOL, &request) ? 0 : value.data;
}

static void read_driver(int fd, struct nic *nic)
{
	struct driver_facts facts;

	driver_read(fd, nic->name, &facts);
	memcpy(nic->driver, facts.driver, sizeof(nic->driver));
	nic->lro = facts.lro;
	nic->queues = facts.queues;
	nic->most_queues = facts.most_queues;
	nic->strips_vlans = ethtool_value(fd, nic->name, ETHTOOL_GFLAGS) & ETH_FLAG_RXVLAN;
	nic->gro = ethtool_value(fd, nic->name, ETHTOOL_GGRO);
	nic->tx_checksums = ethtool_value(fd, nic->name, ETHTOOL_GTXCSUM);
}

static const struct nlattr *attribute(const struct nlmsghdr *message, uint16_t type)
{
	return netlink_find(message, sizeof(struct ifinfomsg), type);
}

static void copy_text(const struct nlattr *text, char *out, size_t size)
{
	snprintf(out, size, "%s", text ? mnl_attr_get_str(text) : "");
}

static void note_kind(const struct nlattr *data, struct nic *nic)
{
	uint8_t mode;

	if (!strcmp(nic->kind, "ip6tnl"))
		netlink_copy(netlink_find_nested(data, TUNNEL_PROTOCOL), &nic->tunnel_protocol, 1);
	if (!strcmp(nic->kind, "bond") &&
	    netlink_copy(netlink_find_nested(data, IFLA_BOND_MODE), &mode, 1))
		nic->one_active_port = mode == BOND_MODE_ACTIVEBACKUP;
}

static int note_link(const struct nlmsghdr *message, void *context)
{
	const struct nlattr *info = attribute(message, IFLA_LINKINFO);
	const struct nlattr *xdp = attribute(message, IFLA_XDP);
	const struct ifinfomsg *link = mnl_nlmsg_get_payload(message);
	struct nics *nics = context;
	struct nic *nic = item_set_obtain(&nics->set, &link->ifi_index, sizeof(*nic));

	if (!nic) {
		errno = ENOMEM;
		return MNL_CB_ERROR;
	}
	copy_text(attribute(message, IFLA_IFNAME), nic->name, sizeof(nic->name));
	copy_text(netlink_find_nested(info, IFLA_INFO_KIND), nic->kind, sizeof(nic->kind));
	nic->type = link->ifi_type;
	nic->up = link->ifi_flags & IFF_UP;
	nic->running = link->ifi_flags & IFF_RUNNING;
	nic->mtu = netlink_u32(attribute(message, IFLA_MTU));
	nic->master = netlink_u32(attribute(message, IFLA_MASTER));
	nic->link = netlink_u32(attribute(message, IFLA_LINK));
	nic->link_netns = -1;
	netlink_copy(attribute(message, IFLA_LINK_NETNSID), &nic->link_netns, sizeof(int));
	note_kind(netlink_find_nested(info, IFLA_INFO_DATA), nic);
	nic->native_program = netlink_u32(netlink_find_nested(xdp, IFLA_XDP_DRV_PROG_ID));
	nic->generic_program = netlink_u32(netlink_find_nested(xdp, IFLA_XDP_SKB_PROG_ID));
	read_driver(mnl_socket_get_fd(nics->socket), nic);
	return MNL_CB_OK;
}

static int note_family(const struct nlmsghdr *message, void *id)
{
	netlink_copy(netlink_find(message, GENL_HDRLEN, CTRL_ATTR_FAMILY_ID), id, sizeof(uint16_t));
	return MNL_CB_OK;
}

static int note_features(const struct nlmsghdr *message, void *set)
{
	uint32_t ifindex = netlink_u32(netlink_find(message, GENL_HDRLEN, NETDEV_IFINDEX));
	struct nic *nic = item_set_find(set, &ifindex);
	uint64_t features;

	if (!nic || !netlink_copy(netlink_find(message, GENL_HDRLEN, NETDEV_XDP_FEATURES),
				  &features, sizeof(features)))
		return MNL_CB_OK;
	nic->native_xdp = features & FEATURE_BASIC ? ANSWER_YES : ANSWER_NO;
	nic->large_xdp = features & FEATURE_LARGE_FRAMES ? ANSWER_YES : ANSWER_NO;
	nic->takes_redirects = features & FEATURE_XMIT ? ANSWER_YES : ANSWER_NO;
	return MNL_CB_OK;
}

static void read_xdp_features(struct nics *nics)
{
	struct mnl_socket *socket = mnl_socket_open2(NETLINK_GENERIC, SOCK_CLOEXEC | SOCK_NONBLOCK);
	struct genlmsghdr header = { .cmd = CTRL_CMD_GETFAMILY, .version = 1 };
	struct netlink_request request;
	struct nlmsghdr *message =
		netlink_start(&request, GENL_ID_CTRL, 0, &header, sizeof(header));
	uint16_t family = 0;

	if (!socket)
		return;
	mnl_attr_put_strz(message, CTRL_ATTR_FAMILY_NAME, "netdev");
	netlink_ask(socket, message, note_family, &family);
	header.cmd = NETDEV_GET;
	if (family)
		netlink_ask(socket,
			    netlink_start(&request, family, NLM_F_DUMP, &header, sizeof(header)),
			    note_features, &nics->set);
	mnl_socket_close(socket);
}

int nics_read(struct nics *nics)
{
	struct ifinfomsg all = { 0 };
	struct netlink_request request;
	struct nlmsghdr *message =
		netlink_start(&request, RTM_GETLINK, NLM_F_DUMP, &all, sizeof(all));
	int result;

	nics->set = (struct item_set){ .key_size = sizeof(uint32_t) };
	nics->socket = mnl_socket_open2(NETLINK_ROUTE, SOCK_CLOEXEC | SOCK_NONBLOCK);
	if (!nics->socket)
		return -errno;
	mnl_attr_put_u32(message, IFLA_EXT_MASK, RTEXT_FILTER_SKIP_STATS);
	result = netlink_ask(nics->socket, message, note_link, nics);
	read_xdp_features(nics);
	/* EINTR: some device came or went during the listing. */
	return result == -EINTR ? 0 : result;
}

void nics_free(struct nics *nics)
{
	item_set_clear(&nics->set, free);
	if (nics->socket)
		mnl_socket_close(nics->socket);
}

const struct nic *nics_find(const struct nics *nics, uint32_t ifindex)
{
	return item_set_find(&nics->set, &ifindex);
}

const struct nic *nics_named(const struct nics *nics, const char *name)
{
	return nics_find(nics, MAX(devices_ask_index(nics->socket, name), 0));
}

bool nic_is_port_of(const struct nic *port, const struct nic *bond)
{
	return port->master == bond->ifindex && !strcmp(bond->kind, "bond");
}

const struct nic *nics_find_obstacle(const struct nics *nics, const struct nic *nic, int refusal,
				     struct driver_obstacle *out)
{
	bool bond = !strcmp(nic->kind, "bond");

	for (size_t i = 0; i < nics->set.count; i++) {
		const struct nic *one = nics->set.items[i];
		struct driver_facts facts;

		if (bond ? one->master != nic->ifindex : one != nic)
			continue;
		driver_read(mnl_socket_get_fd(nics->socket), one->name, &facts);
		if (driver_find_obstacle(&facts, refusal, out))
			return one;
	}
	return NULL;
}

int read_setting(const char *format, ...)
{
	char path[PATH_MAX], line[32];
	int value = -1;
	va_list args;
	FILE *file;

	va_start(args, format);
	vsnprintf(path, sizeof(path), format, args);
	va_end(args);
	file = fopen(path, "re");
	if (!file)
		return value;
	if (fgets(line, sizeof(line), file))
		value = strtol(line, NULL, 10);
	fclose(file);
	return value;
}

int nic_setting(const struct nic *nic, const char *name)
{
	int own = read_setting("/proc/sys/net/ipv4/conf/%s/%s", nic->name, name);
	int all = read_setting("/proc/sys/net/ipv4/conf/all/%s", name);

	return own > all ? own : all;
}
