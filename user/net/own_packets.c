/* How this host's own packets, such as probes, reach a backend or a client. */
#include <stdlib.h>

#include "lib/clock.h"
#include "net/paths.h"
#include "net/routes.h"

static const struct path *find_path(const struct routes *routes,
				    const struct config_backend *backend)
{
	return item_set_find(&routes_paths(routes)->set, &backend->address);
}

bool routes_is_on_link(const struct routes *routes, const struct config_backend *backend)
{
	const struct path *path = find_path(routes, backend);

	return path && path->route.on_link;
}

struct address routes_source(const struct routes *routes, const struct config_backend *backend)
{
	const struct path *path = find_path(routes, backend);

	return path ? path->source : (struct address){ 0 };
}

bool routes_source_is_replaced(const struct routes *routes, const struct config_backend *backend)
{
	const struct path *path = find_path(routes, backend);
	const struct paths *paths = routes_paths(routes);
	bool given =
		backend->address.family == AF_INET ? paths->source4.family : paths->source6.family;

	/* With `source`, the route is that for another sender, and the kernel's choice is unknown.
	 */
	return path && path->source.family &&
	       (!address_equal(&path->source, &path->route.source) ||
		(given && paths->sources.holds_service));
}

struct address routes_source_in(const struct routes *routes, const struct config_backend *backend,
				int family)
{
	const struct paths *paths = routes_paths(routes);
	const struct path *path = find_path(routes, backend);

	if (!path)
		return (struct address){ 0 };
	if (path->source.family == family && !sources_is_service(&paths->sources, &path->source))
		return path->source;
	return sources_best(&paths->sources, &paths->devices, &path->route.exits[0], family);
}

bool routes_is_service(const struct routes *routes, const struct address *address)
{
	return sources_is_service(&routes_paths(routes)->sources, address);
}

uint32_t routes_vrf(const struct routes *routes, const struct config_backend *backend)
{
	const struct path *path = find_path(routes, backend);

	return path ? path->route.vrf : 0;
}

const char *routes_link_problem(const struct routes *routes, const struct config_backend *backend,
				char text[ROUTES_TEXT_SIZE])
{
	const struct path *path = find_path(routes, backend);

	return path && paths_is_cut(routes_paths(routes), path, text) ? text : NULL;
}

int64_t routes_link_since(const struct routes *routes, const struct config_backend *backend)
{
	const struct path *path = find_path(routes, backend);

	return !path ? 0 : path->cut ? clock_now_ms() : path->mended_at;
}

static bool leaves_by(const struct paths *paths, int family, const struct item_set *devices)
{
	const struct address client = route_distant_client(family);
	struct route route;

	vrfs_route(&paths->vrfs, paths->socket, &client, &(struct address){ 0 }, &route);
	for (int i = 0; i < route.exit_count; i++)
		if (item_set_find(devices, &route.exits[i].ifindex))
			return true;
	return route_is_unanswered(&route);
}

bool routes_default_leaves_by(const struct routes *routes, uint32_t ifindex)
{
	const struct paths *paths = routes_paths(routes);
	struct item_set above = { .key_size = sizeof(ifindex) };
	bool found = !item_set_obtain(&above, &ifindex, sizeof(ifindex)) ||
		     !devices_add_above(&paths->devices, &above) ||
		     leaves_by(paths, AF_INET, &above) || leaves_by(paths, AF_INET6, &above);

	item_set_clear(&above, free);
	return found;
}
