#include "net/paths.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "lib/clock.h"

enum {
	READ_ATTEMPTS = 10
};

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
	sources_init(&paths->sources);
	return paths->socket ? paths_read_host(paths) : -errno;
}

int paths_read_host(struct paths *paths)
{
	int result = devices_read(&paths->devices, paths->socket);

	if (result)
		return result;
	/* EINTR: addresses came or went during the listing. */
	result = -EINTR;
	for (int i = 0; i < READ_ATTEMPTS && result == -EINTR; i++)
		result = sources_read(&paths->sources, paths->socket);
	return result;
}

void paths_close(struct paths *paths)
{
	item_set_clear(&paths->set, free);
	item_set_clear(&paths->neighbours.set, free);
	item_set_clear(&paths->devices, free);
	sources_free(&paths->sources);
	vrfs_free(&paths->vrfs);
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

bool paths_is_cut(const struct paths *paths, const struct path *path, char text[ROUTES_TEXT_SIZE])
{
	const struct device *device = devices_find(&paths->devices, path->last_ifindex);
	const struct device *dead = devices_without_link(&paths->devices, device);

	if (!path->last_ifindex || (device && !dead))
		return false;
	for (int i = 1; i < path->route.exit_count; i++) {
		device = devices_find(&paths->devices, path->route.exits[i].ifindex);
		if (device && !devices_without_link(&paths->devices, device))
			return false;
	}
	if (text)
		snprintf(text, ROUTES_TEXT_SIZE, "%s %s", dead ? dead->name : path->last_name,
			 dead ? device_link_problem(dead) : "is gone");
	return true;
}

static void note_link(const struct paths *paths, struct path *path)
{
	const struct device *device = devices_find(&paths->devices, path->route.exits[0].ifindex);
	bool was_cut = path->cut;

	if (device) {
		path->last_ifindex = device->ifindex;
		memcpy(path->last_name, device->name, sizeof(path->last_name));
	}
	path->cut = paths_is_cut(paths, path, NULL);
	if (!was_cut || path->cut)
		return;
	path->mended_at = clock_now_ms();
	for (int i = 0; i < ROUTE_MAX_EXITS; i++)
		if (path->neighbours[i])
			path->neighbours[i]->asked = false;
}

static void choose_source(struct paths *paths, struct path *path, bool announce)
{
	struct address source;

	sources_settle(&paths->sources);
	source = sources_for_route(&paths->sources, &paths->devices, &path->route);
	paths->changed |= announce && !address_equal(&source, &path->source);
	path->source = source;
}

/* After a question that failed, the route stays as it was until the next round. */
static void read_route(struct paths *paths, struct path *path, bool announce)
{
	const struct address *source =
		path->backend.family == AF_INET ? &paths->source4 : &paths->source6;
	struct route route;

	vrfs_route(&paths->vrfs, paths->socket, &path->backend, source, &route);
	if (!route_is_unanswered(&route)) {
		paths->changed |= announce && memcmp(&route, &path->route, sizeof(route));
		memcpy(&path->route, &route, sizeof(route));
	}
	choose_source(paths, path, announce);
	release_neighbours(path);
	acquire_neighbours(paths, path);
	note_link(paths, path);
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

static bool has_nat_source(const struct config *config, int family)
{
	for (size_t i = 0; i < config->nat_source_count; i++)
		if (config->nat_sources[i].family == family)
			return true;
	return false;
}

int paths_follow(struct paths *paths, const struct config *config)
{
	size_t before = paths->set.count;
	int new_services;

	for (size_t i = 0; i < config->service_count; i++) {
		if (want_backends(paths, &config->services[i])) {
			item_set_retain(&paths->set, keep_earlier, NULL);
			return -ENOMEM;
		}
	}
	new_services = sources_follow(&paths->sources, config);
	if (new_services < 0) {
		item_set_retain(&paths->set, keep_earlier, NULL);
		return -ENOMEM;
	}
	if (paths->set.count != before)
		item_set_sort(&paths->set);
	if (!address_equal(&paths->source4, &config->source4) ||
	    !address_equal(&paths->source6, &config->source6))
		paths_mark_all_stale(paths);
	paths->source4 = config->source4;
	paths->source6 = config->source6;
	paths->has_nat_source4 = has_nat_source(config, AF_INET);
	paths->has_nat_source6 = has_nat_source(config, AF_INET6);
	item_set_retain(&paths->set, keep_wanted, paths);
	for (size_t i = 0; new_services && i < paths->set.count; i++)
		choose_source(paths, paths->set.items[i], true);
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

/* A search, since a host that takes a full BGP table sees many routes that concern no backend. */
void paths_mark_prefix_stale(struct paths *paths, const struct prefix *prefix)
{
	for (size_t i = item_set_lower_bound(&paths->set, &prefix->address); i < paths->set.count;
	     i++) {
		struct path *path = paths->set.items[i];

		if (!prefix_contains(prefix, &path->backend))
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
