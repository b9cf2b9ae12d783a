#include "health/forward/own_address.h"

#include <netinet/in.h>
#include <netpacket/packet.h>
#include <string.h>

#include "lib/clock.h"

enum {
	MAX_AGE_MS = 1000
};

void own_addresses_free(struct own_addresses *own)
{
	freeifaddrs(own->list);
	own->list = NULL;
}

static void refresh(struct own_addresses *own)
{
	struct ifaddrs *list;

	if ((own->list && clock_now_ms() - own->read_at < MAX_AGE_MS) || getifaddrs(&list))
		return;
	own_addresses_free(own);
	own->list = list;
	own->read_at = clock_now_ms();
}

static const char *device_name(const struct own_addresses *own, uint32_t ifindex)
{
	for (const struct ifaddrs *entry = own->list; entry; entry = entry->ifa_next) {
		const struct sockaddr_ll *link = (const struct sockaddr_ll *)entry->ifa_addr;

		if (link && link->sll_family == AF_PACKET && (uint32_t)link->sll_ifindex == ifindex)
			return entry->ifa_name;
	}
	return "";
}

/* Family 0 for an entry of another family, or one that means nothing off its link. */
static struct address routable_address(const struct ifaddrs *entry, int family)
{
	const struct sockaddr_in6 *v6 = (const struct sockaddr_in6 *)entry->ifa_addr;
	const struct sockaddr_in *v4 = (const struct sockaddr_in *)entry->ifa_addr;

	if (!entry->ifa_addr || entry->ifa_addr->sa_family != family ||
	    !(entry->ifa_flags & IFF_UP))
		return (struct address){ 0 };
	if (family == AF_INET && ntohl(v4->sin_addr.s_addr) >> 24 != IN_LOOPBACKNET)
		return address_from_bytes(family, &v4->sin_addr);
	if (family == AF_INET6 && !IN6_IS_ADDR_LINKLOCAL(&v6->sin6_addr) &&
	    !IN6_IS_ADDR_LOOPBACK(&v6->sin6_addr))
		return address_from_bytes(family, &v6->sin6_addr);
	return (struct address){ 0 };
}

/* Addresses on lo come last, as they are often service addresses, which backends hold too. */
static int merit(const struct ifaddrs *entry, const char *device)
{
	return !strcmp(entry->ifa_name, device) ? 3 : entry->ifa_flags & IFF_LOOPBACK ? 1 : 2;
}

struct address own_address_choose(struct own_addresses *own, const struct routes *routes,
				  const struct probe_target *target)
{
	const struct config_backend backend = { .address = target->backend };
	struct address best = routes_source(routes, &backend);
	const char *device;
	int best_merit = 0;

	if (best.family == target->destination.family &&
	    !address_equal(&best, &target->destination))
		return best;
	refresh(own);
	device = device_name(own, routes_device(routes, &backend));
	best.family = 0;
	for (const struct ifaddrs *entry = own->list; entry; entry = entry->ifa_next) {
		struct address address = routable_address(entry, target->destination.family);

		if (address.family && merit(entry, device) > best_merit &&
		    !address_equal(&address, &target->destination)) {
			best = address;
			best_merit = merit(entry, device);
		}
	}
	return best;
}
