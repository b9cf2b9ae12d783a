#include "net/service_addresses.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>

#include "lib/item_set.h"
#include "net/netlink.h"

enum {
	LOOPBACK = 1,  /* its index, in every network namespace */
	OUR_MARK = 76, /* the protocol of the addresses that we add */
};

/* A stricter setting stays. */
static int raise_setting(const char *name, int least, struct error *err)
{
	char path[80];
	bool failed;
	FILE *file;

	snprintf(path, sizeof(path), "/proc/sys/net/ipv4/conf/all/%s", name);
	file = fopen(path, "r+e");
	failed = !file;
	if (file && fgetc(file) - '0' < least) {
		rewind(file);
		failed = fprintf(file, "%d\n", least) < 0;
	}
	if (file && fclose(file))
		failed = true;
	return failed ? error_system(err, -errno, "cannot set net.ipv4.conf.all.%s", name) : 0;
}

/* An IPv6 address is deprecated, so that the host does not use it for connections of its own. */
static int change(struct mnl_socket *socket, uint16_t type, const struct address *address)
{
	const struct ifaddrmsg header = { .ifa_family = address->family,
					  .ifa_prefixlen = 8 * address_size(address),
					  .ifa_index = LOOPBACK };
	const struct ifa_cacheinfo deprecated = { .ifa_valid = UINT32_MAX };
	uint16_t flags = type == RTM_NEWADDR ? NLM_F_CREATE | NLM_F_EXCL : 0;
	struct netlink_request request;
	struct nlmsghdr *message =
		netlink_start(&request, type, NLM_F_ACK | flags, &header, sizeof(header));

	mnl_attr_put(message, IFA_LOCAL, address_size(address), address->bytes);
	mnl_attr_put_u8(message, IFA_PROTO, OUR_MARK);
	if (address->family == AF_INET6)
		mnl_attr_put(message, IFA_CACHEINFO, sizeof(deprecated), &deprecated);
	return netlink_ask(socket, message, NULL, NULL);
}

static int note_if_ours(const struct nlmsghdr *message, void *ours)
{
	const struct ifaddrmsg *header = mnl_nlmsg_get_payload(message);
	struct address address = netlink_address(
		netlink_find(message, sizeof(*header), IFA_ADDRESS), header->ifa_family);
	uint8_t mark = 0;

	netlink_copy(netlink_find(message, sizeof(*header), IFA_PROTO), &mark, sizeof(mark));
	if (header->ifa_index == LOOPBACK && mark == OUR_MARK)
		item_set_obtain(ours, &address, sizeof(address));
	return MNL_CB_OK;
}

static int remove_others(struct mnl_socket *socket, const struct address *wanted, size_t count,
			 void (*removed)(const struct address *address), struct error *err)
{
	struct item_set ours = { .key_size = sizeof(struct address) };
	const struct ifaddrmsg all = { 0 };
	struct netlink_request request;
	int result = netlink_ask(
		socket, netlink_start(&request, RTM_GETADDR, NLM_F_DUMP, &all, sizeof(all)),
		note_if_ours, &ours);

	for (size_t i = 0; !result && i < ours.count; i++) {
		size_t at = 0;

		while (at < count && !address_equal(&wanted[at], ours.items[i]))
			at++;
		if (at < count)
			continue;
		result = change(socket, RTM_DELADDR, ours.items[i]);
		if (!result)
			removed(ours.items[i]);
	}
	item_set_clear(&ours, free);
	return result ? error_system(err, result, "cannot remove the earlier service addresses")
		      : 0;
}

static int add(struct mnl_socket *socket, const struct address *address, struct error *err)
{
	int result;

	if (address->family == AF_INET &&
	    (result = raise_setting("arp_ignore", 1, err) ?: raise_setting("arp_announce", 2, err)))
		return result;
	result = change(socket, RTM_NEWADDR, address);
	if (result && result != -EEXIST)
		return error_system(err, result, "cannot add %s to lo", ADDRESS_TEXT(address));
	return 0;
}

int service_addresses_hold(const struct address *addresses, size_t count,
			   void (*removed)(const struct address *address), struct error *err)
{
	struct mnl_socket *socket = mnl_socket_open2(NETLINK_ROUTE, SOCK_CLOEXEC | SOCK_NONBLOCK);
	int result = 0;

	if (!socket)
		return error_system(err, -errno, "cannot open a netlink socket");
	for (size_t i = 0; !result && i < count; i++)
		result = add(socket, &addresses[i], err);
	if (!result)
		result = remove_others(socket, addresses, count, removed, err);
	mnl_socket_close(socket);
	return result;
}
