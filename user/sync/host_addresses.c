/* Questions about this host's own addresses. */
#include <errno.h>
#include <ifaddrs.h>

#include "lib/socket_address.h"
#include "sync/state.h"

static bool is_among(const struct ifaddrs *own, const struct address *address)
{
	for (; own; own = own->ifa_next) {
		struct address candidate = address_from_socket(own->ifa_addr);

		if (address_equal(&candidate, address))
			return true;
	}
	return false;
}

bool host_holds_service(const struct config *config)
{
	struct ifaddrs *own;
	bool holds = false;

	if (getifaddrs(&own))
		return false;
	for (size_t i = 0; !holds && i < config->service_count; i++)
		holds = is_among(own, &config->services[i].addresses[0]);
	freeifaddrs(own);
	return holds;
}

int host_find_self(const struct address *addresses, size_t count, struct address *self,
		   struct error *err)
{
	struct ifaddrs *own;
	size_t found = 0;

	if (getifaddrs(&own))
		return error_system(err, -errno, "sync: cannot list this host's addresses");
	for (size_t i = 0; i < count; i++)
		if (is_among(own, &addresses[i])) {
			*self = addresses[i];
			found++;
		}
	freeifaddrs(own);
	if (found == 1)
		return 0;
	return error_set(
		err, -EADDRNOTAVAIL,
		"sync: this host has %s of the addresses in sync.peers; list one address of "
		"each balancer, this one included, and none that moves between them",
		found ? "more than one" : "none");
}
