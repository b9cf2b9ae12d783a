/* Turns what is known of a backend's path into a next hop, or into the reason that there is none.
 * Nothing here asks the kernel. */
#include <errno.h>
#include <netinet/in.h>
#include <stdio.h>
#include <string.h>

#include "net/paths.h"
#include "net/routes.h"

enum obstacle {
	OBSTACLE_NONE,
	OBSTACLE_NO_ROUTE,
	OBSTACLE_OWN_ADDRESS,
	OBSTACLE_NOT_ETHERNET,
	OBSTACLE_TOO_MANY_TAGS,
	OBSTACLE_NOT_ON_LINK,
	OBSTACLE_NO_SOURCE,
	OBSTACLE_NO_LINK,
	OBSTACLE_NO_MAC,
};

/* The exit in use of a backend's route. Whatever is unknown is NULL. */
struct way {
	const struct path *path;
	const struct route_exit *exit;
	const struct neighbour *neighbour;
	const struct device *device;
};

static int merit(const struct neighbour *neighbour)
{
	return !neighbour || !neighbour->known ? 0 : neighbour->doubted ? 1 : 2;
}

static int exit_merit(const struct paths *paths, const struct path *path, int index)
{
	const struct device *device =
		devices_find(&paths->devices, path->route.exits[index].ifindex);

	return devices_without_link(&paths->devices, device) ? -1 : merit(path->neighbours[index]);
}

static struct way find_way(const struct paths *paths, const struct config_backend *backend)
{
	struct way way = { .path = item_set_find(&paths->set, &backend->address) };
	int best = 0;

	if (!way.path || !way.path->route.exit_count)
		return way;
	for (int i = 1; i < way.path->route.exit_count; i++)
		if (exit_merit(paths, way.path, i) > exit_merit(paths, way.path, best))
			best = i;
	way.exit = &way.path->route.exits[best];
	way.neighbour = way.path->neighbours[best];
	way.device = devices_find(&paths->devices, way.exit->ifindex);
	return way;
}

/* Goes down from the route's device through VLAN devices, macvlans and one bridge, as far as `stop`
 * or the bottom, and sets the hop's device and tags. False if there are too many tags. */
static bool descend(const struct paths *paths, const struct way *way, uint32_t stop,
		    struct next_hop *hop)
{
	uint32_t port = way->neighbour ? way->neighbour->port : 0;
	const struct device *device = way->device;

	memset(hop->tags, 0, sizeof(hop->tags));
	hop->tag_count = 0;
	while (device->ifindex != stop) {
		uint32_t next = device->plain_bridge ? port : device->lower;
		const struct device *below = next ? devices_find(&paths->devices, next) : NULL;

		if (!below)
			break;
		if (device->plain_bridge) {
			port = 0;
		} else if (device->kind == DEVICE_VLAN) {
			if (hop->tag_count++ == MNL_ARRAY_SIZE(hop->tags))
				return false;
			hop->tags[1] = hop->tags[0];
			hop->tags[0] = device->tag;
		}
		device = below;
	}
	hop->ifindex = device->ifindex;
	return true;
}

static bool is_link_local(const struct address *address)
{
	return address->family == AF_INET6 && address->bytes[0] == 0xfe &&
	       (address->bytes[1] & 0xc0) == 0x80;
}

static enum obstacle set_source(const struct path *path, const struct address *given,
				struct next_hop *hop)
{
	hop->source = given->family ? *given : path->source;
	if (!hop->source.family ||
	    (is_link_local(&hop->source) && !path->route.on_link && !is_link_local(&path->backend)))
		return OBSTACLE_NO_SOURCE;
	return OBSTACLE_NONE;
}

static bool needs_source(const struct paths *paths, const struct forward_mode *mode, int family)
{
	bool has_nat_source = family == AF_INET ? paths->has_nat_source4 : paths->has_nat_source6;

	return mode->tunnel || (mode->translates_source && !has_nat_source);
}

static enum obstacle fill_hop(const struct paths *paths, const struct way *way,
			      const struct forward_mode *mode, const struct config_backend *backend,
			      const struct address *source, struct next_hop *hop)
{
	if (!way->path)
		return OBSTACLE_NO_ROUTE;
	if (way->path->route.type == RTN_LOCAL)
		return OBSTACLE_OWN_ADDRESS;
	if (!way->device)
		return OBSTACLE_NO_ROUTE;
	if (!way->device->ethernet)
		return OBSTACLE_NOT_ETHERNET;
	if (!descend(paths, way, 0, hop))
		return OBSTACLE_TOO_MANY_TAGS;
	memcpy(hop->source_mac, way->device->mac, 6);
	if (set_source(way->path, mode->translates_destination ? &(struct address){ 0 } : source,
		       hop) &&
	    needs_source(paths, mode, backend->address.family))
		return OBSTACLE_NO_SOURCE;
	if (devices_without_link(&paths->devices, way->device))
		return OBSTACLE_NO_LINK;
	if (mode->same_link && backend->has_mac) {
		memcpy(hop->destination_mac, backend->mac, 6);
		return OBSTACLE_NONE;
	}
	if (mode->same_link && !way->path->route.on_link)
		return OBSTACLE_NOT_ON_LINK;
	if (!merit(way->neighbour))
		return OBSTACLE_NO_MAC;
	memcpy(hop->destination_mac, way->neighbour->mac, 6);
	return OBSTACLE_NONE;
}

void routes_next_hop(const struct routes *routes, const struct config *config,
		     const struct config_service *service, const struct config_backend *backend,
		     struct next_hop *out)
{
	const struct address *source =
		backend->address.family == AF_INET ? &config->source4 : &config->source6;
	const struct paths *paths = routes_paths(routes);
	struct way way = find_way(paths, backend);

	memset(out, 0, sizeof(*out));
	if (fill_hop(paths, &way, forward_mode(service->forward), backend, source, out)) {
		memset(out, 0, sizeof(*out));
		return;
	}
	out->resolved = true;
	out->mtu = config->mtu ?: way.path->route.mtu;
	/* The device would drop a larger frame without a word. */
	if (!out->mtu || out->mtu > way.device->mtu)
		out->mtu = way.device->mtu;
}

#define SAY(...) (snprintf(text, ROUTES_TEXT_SIZE, __VA_ARGS__), text)

static const char *explain_no_mac(const struct way *way, char text[ROUTES_TEXT_SIZE])
{
	const struct address *address = &way->exit->address;
	int error = way->neighbour ? way->neighbour->error : -ENOMEM;

	if (error == -ENOBUFS)
		return SAY("the kernel's neighbour table is full; raise "
			   "net.ipv%d.neigh.default.gc_thresh3",
			   address->family == AF_INET ? 4 : 6);
	if (error)
		return SAY("cannot look for %s on %s: %s%s", ADDRESS_TEXT(address),
			   way->device->name, strerror(-error),
			   error == -EPERM ? "; that needs CAP_NET_ADMIN" : "");
	return SAY("%s%s does not answer %s on %s; check that it is up and on that link",
		   way->path->route.on_link ? "" : "the gateway ", ADDRESS_TEXT(address),
		   address->family == AF_INET ? "ARP" : "neighbour discovery", way->device->name);
}

const char *routes_explain(const struct routes *routes, const struct config_service *service,
			   const struct config_backend *backend, char text[ROUTES_TEXT_SIZE])
{
	const struct paths *paths = routes_paths(routes);
	bool ipv4 = backend->address.family == AF_INET;
	struct way way = find_way(paths, backend);
	char link[ROUTES_TEXT_SIZE];
	struct next_hop hop;

	switch (fill_hop(paths, &way, forward_mode(service->forward), backend,
			 ipv4 ? &paths->source4 : &paths->source6, &hop)) {
	case OBSTACLE_NONE:
		break;
	case OBSTACLE_NO_ROUTE:
		if (routes_link_problem(routes, backend, link))
			return SAY("no route to %s, since %.40s", ADDRESS_TEXT(&backend->address),
				   link);
		return SAY("no route to %s; add one", ADDRESS_TEXT(&backend->address));
	case OBSTACLE_OWN_ADDRESS:
		return SAY("%s is an address of this host; a backend must be another host",
			   ADDRESS_TEXT(&backend->address));
	case OBSTACLE_NOT_ETHERNET:
		return SAY("the route leaves by %s, which is not Ethernet; route it over a device "
			   "that is",
			   way.device->name);
	case OBSTACLE_TOO_MANY_TAGS:
		return SAY("the route leaves by %s, with more than two VLAN tags; use at most two",
			   way.device->name);
	case OBSTACLE_NOT_ON_LINK:
		return SAY("l2 cannot cross the gateway %s; use forward: ipip or gue, or give the "
			   "backend's mac",
			   ADDRESS_TEXT(&way.exit->address));
	case OBSTACLE_NO_SOURCE:
		return SAY("this host has no IPv%d address %s", ipv4 ? 4 : 6,
			   forward_mode(service->forward)->tunnel
				   ? "for the tunnel; add one, or set source"
				   : "to send from; add one, or set nat_source");
	case OBSTACLE_NO_LINK:
		return SAY("%.40s; check its link",
			   routes_link_problem(routes, backend, link) ?: "no carrier");
	case OBSTACLE_NO_MAC:
		return explain_no_mac(&way, text);
	}
	return NULL;
}

bool routes_leave_by(const struct routes *routes, const struct config_backend *backend,
		     uint32_t ifindex, struct next_hop *hop)
{
	const struct paths *paths = routes_paths(routes);
	struct way way = find_way(paths, backend);
	struct next_hop higher = *hop;

	if (!way.device || ifindex == hop->ifindex || !descend(paths, &way, ifindex, &higher) ||
	    higher.ifindex != ifindex)
		return false;
	*hop = higher;
	return true;
}

uint32_t routes_device(const struct routes *routes, const struct config_backend *backend)
{
	struct way way = find_way(routes_paths(routes), backend);

	return way.exit ? way.exit->ifindex : 0;
}
