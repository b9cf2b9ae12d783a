#include "fleet/identity.h"

#include <ifaddrs.h>
#include <libmnl/libmnl.h>
#include <netinet/in.h>
#include <string.h>
#include <unistd.h>
#include <xxhash.h>

#include "lib/socket_address.h"
#include "net/devices.h"

static struct address address_of(const struct ifaddrs *interface)
{
	struct address address = address_from_socket(interface->ifa_addr);
	const struct sockaddr_in6 *ipv6 = (const void *)interface->ifa_addr;

	if (interface->ifa_flags & IFF_LOOPBACK ||
	    (address.family == AF_INET6 && IN6_IS_ADDR_LINKLOCAL(&ipv6->sin6_addr)))
		return (struct address){ 0 };
	return address;
}

/* An empty `name` matches any interface. */
static struct address first_address(const struct ifaddrs *list, const char *name)
{
	struct address found = { 0 };

	for (; list && !found.family; list = list->ifa_next)
		if (!*name || !strcmp(list->ifa_name, name))
			found = address_of(list);
	return found;
}

/* Addresses are listed under an interface's main name, and the file may give another. */
static const char *main_name(const char *name, char found[IF_NAMESIZE])
{
	struct mnl_socket *socket = *name ? mnl_socket_open2(NETLINK_ROUTE, SOCK_CLOEXEC) : NULL;
	int index = socket && !mnl_socket_bind(socket, 0, MNL_SOCKET_AUTOPID)
			    ? devices_ask_index(socket, name)
			    : 0;

	if (socket)
		mnl_socket_close(socket);
	return index > 0 && if_indextoname(index, found) ? found : name;
}

void identity_node(const struct config *settings, char node[CONFIG_NAME_SIZE])
{
	struct address address = { 0 };
	struct ifaddrs *list;
	char host[65] = "", name[IF_NAMESIZE];

	memcpy(node, settings->node, CONFIG_NAME_SIZE);
	if (*node)
		return;
	gethostname(host, sizeof(host) - 1);
	if (!getifaddrs(&list)) {
		address = first_address(list, main_name(settings->interfaces[0], name));
		if (!address.family)
			address = first_address(list, "");
		freeifaddrs(list);
	}
	snprintf(node, CONFIG_NAME_SIZE, "%s%s%s", host, address.family ? "-" : "",
		 address.family ? ADDRESS_TEXT(&address) : "");
}

json_t *identity_key_mark(const struct config *settings)
{
	uint16_t mark = XXH64(settings->hash_key, strlen(settings->hash_key), 0);

	return json_sprintf("%04x", mark);
}
