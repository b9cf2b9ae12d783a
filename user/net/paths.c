#include "net/paths.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

int paths_open(struct paths *paths)
{
	paths->set.key_size = sizeof(struct address);
	paths->devices.key_size = sizeof(uint32_t);
	paths->socket = mnl_socket_open2(NETLINK_ROUTE, SOCK_CLOEXEC | SOCK_NONBLOCK);
	paths->neighbours = (struct neighbours){
		.set.key_size = sizeof(struct route_exit),
		.socket = paths->socket,
		.devices = &paths->devices,
	};
	return paths->socket ? devices_read(&paths->devices, paths->socket) : -errno;
}

void paths_close(struct paths *paths)
{
	item_set_clear(&paths->set, free);
	item_set_clear(&paths->neighbours.set, free);
	item_set_clear(&paths->devices, free);
	if (paths->socket)
		mnl_socket_close(paths->socket);
}

static void release_neighbours(struct path *path)
{
	for (int i = 0; i < ROUTE_MAX_EXITS; i++) {
		if (path->neighbours[i])
			path->neighbours[i]->users--;
		path->neighbours[i] = NULL;
	}
}

/* A neighbour that there is no memory for stays NULL until the next refresh. */
static void acquire_neighbours(struct paths *paths, struct path *path)
{
	for (int i = 0; path->uses & ~USE_GIVEN_MAC && i < path->route.exit_count; i++) {
		const struct route_exit *way = &path->route.exits[i];
		const struct device *device = devices_find(&paths->devices, way->ifindex);

		if (device && device->ethernet)
			path->neighbours[i] = neighbours_acquire(&paths->neighbours, way);
	}
}

static void read_route(struct paths *paths, struct path *path, bool announce)
{
	const struct address *source =
		path->backend.family == AF_INET ? &paths->source4 : &paths->source6;
	struct route route;

	route_query(paths->socket, &path->backend, source, &route);
	paths->changed |= announce && memcmp(&route, &path->route, sizeof(route));
	memcpy(&path->route, &route, sizeof(route));
	release_neighbours(path);
	acquire_neighbours(paths, path);
	paths->stale_count -= path->stale;
	path->stale = false;
}

static int want_backends(struct paths *paths, const struct config_service *service)
{
	for (size_t i = 0; i < service->backend_count; i++) {
		const struct config_backend *backend = &service->backends[i];
		struct path *path = item_set_obtain(&paths->set, &backend->address, sizeof(*path));

		if (!path)
			return -ENOMEM;
		if (forward_mode(service->forward)->same_link && backend->has_mac)
			path->wanted |= USE_GIVEN_MAC;
		else
			path->wanted |= 1 << service->forward;
	}
	return 0;
}

static bool keep_earlier(void *item, void *context)
{
	struct path *path = item;

	(void)context;
	path->wanted = 0;
	if (path->uses)
		return true;
	free(path);
	return false;
}

static bool keep_wanted(void *item, void *context)
{
	struct paths *paths = context;
	struct path *path = item;

	if (!path->wanted) {
		paths->stale_count -= path->stale;
		release_neighbours(path);
		free(path);
		return false;
	}
	if (path->uses != path->wanted) {
		bool known = path->uses;

		path->uses = path->wanted;
		read_route(paths, path, known);
	}
	path->wanted = 0;
	return true;
}

int paths_follow(struct paths *paths, const struct config *config)
{
	size_t before = paths->set.count;

	for (size_t i = 0; i < config->service_count; i++) {
		if (want_backends(paths, &config->services[i])) {
			item_set_retain(&paths->set, keep_earlier, NULL);
			return -ENOMEM;
		}
	}
	if (paths->set.count != before)
		item_set_sort(&paths->set);
	if (!address_equal(&paths->source4, &config->source4) ||
	    !address_equal(&paths->source6, &config->source6))
		paths_mark_all_stale(paths);
	paths->source4 = config->source4;
	paths->source6 = config->source6;
	item_set_retain(&paths->set, keep_wanted, paths);
	neighbours_sweep(&paths->neighbours);
	return 0;
}

void paths_mark_stale(struct paths *paths, struct path *path)
{
	paths->stale_count += !path->stale;
	path->stale = true;
}

void paths_mark_all_stale(struct paths *paths)
{
	for (size_t i = 0; i < paths->set.count && paths->stale_count < paths->set.count; i++)
		paths_mark_stale(paths, paths->set.items[i]);
}

static bool prefix_holds(const struct prefix *prefix, const struct address *address)
{
	size_t whole = prefix->length / 8, bits = prefix->length % 8;

	return address->family == prefix->address.family &&
	       !memcmp(address->bytes, prefix->address.bytes, whole) &&
	       (!bits || !((address->bytes[whole] ^ prefix->address.bytes[whole]) >> (8 - bits)));
}

/* A search, since a host that takes a full BGP table sees many routes that concern no backend. */
void paths_mark_prefix_stale(struct paths *paths, const struct prefix *prefix)
{
	for (size_t i = item_set_lower_bound(&paths->set, &prefix->address); i < paths->set.count;
	     i++) {
		struct path *path = paths->set.items[i];

		if (!prefix_holds(prefix, &path->backend))
			break;
		paths_mark_stale(paths, path);
	}
}

void paths_refresh(struct paths *paths, size_t most)
{
	while (paths->stale_count && most) {
		struct path *path = paths->set.items[paths->cursor++ % paths->set.count];

		if (path->stale) {
			read_route(paths, path, true);
			most--;
		}
	}
	neighbours_sweep(&paths->neighbours);
}
