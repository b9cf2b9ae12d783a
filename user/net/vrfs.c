#include "net/vrfs.h"

#include <stdlib.h>
#include <string.h>

static void add_vrf(struct vrfs *vrfs, uint32_t ifindex, bool direct)
{
	for (size_t i = 0; i < vrfs->count; i++)
		if (vrfs->list[i].ifindex == ifindex)
			return;
	if (!ifindex || vrfs->count == MNL_ARRAY_SIZE(vrfs->list))
		return;
	vrfs->list[vrfs->count].ifindex = ifindex;
	vrfs->list[vrfs->count++].direct = direct;
}

static bool same_indexes(const struct item_set *a, const struct item_set *b)
{
	for (size_t i = 0; i < a->count; i++)
		if (!item_set_find(b, a->items[i]))
			return false;
	return a->count == b->count;
}

bool vrfs_follow(struct vrfs *vrfs, const struct item_set *devices, const uint32_t *ingresses,
		 size_t count)
{
	struct vrfs fresh = { .served.key_size = sizeof(uint32_t) };
	bool changed;

	for (size_t i = 0; i < count; i++) {
		item_set_obtain(&fresh.served, &ingresses[i], sizeof(uint32_t));
		add_vrf(&fresh, devices_vrf(devices, ingresses[i]), true);
	}
	devices_add_above(devices, &fresh.served);
	for (size_t i = 0; i < fresh.served.count; i++)
		add_vrf(&fresh, devices_vrf(devices, *(uint32_t *)fresh.served.items[i]), false);
	changed = (vrfs->count || fresh.count) && !same_indexes(&vrfs->served, &fresh.served);
	vrfs_free(vrfs);
	*vrfs = fresh;
	return changed;
}

void vrfs_free(struct vrfs *vrfs)
{
	item_set_clear(&vrfs->served, free);
}

/* A trunk may carry several VRFs, and a default route in one of them says little. So among those
 * and the main table, a route counts for more if it leaves by the trunk, or has no gateway. */
static int merit(const struct vrfs *vrfs, const struct route *route)
{
	if (!route->exit_count)
		return route->type == RTN_LOCAL ? 5 : 0;
	return 1 + 2 * !!item_set_find(&vrfs->served, &route->exits[0].ifindex) + route->on_link;
}

void vrfs_route(const struct vrfs *vrfs, struct mnl_socket *socket,
		const struct address *destination, const struct address *source, struct route *out)
{
	route_query_in(socket, 0, destination, source, out);
	for (size_t i = 0; i < vrfs->count && !route_is_unanswered(out); i++) {
		struct route route;
		bool decides;

		route_query_in(socket, vrfs->list[i].ifindex, destination, source, &route);
		decides = route_is_unanswered(&route) ||
			  (vrfs->list[i].direct && merit(vrfs, &route));
		if (decides || merit(vrfs, &route) > merit(vrfs, out))
			memcpy(out, &route, sizeof(route));
		if (decides)
			return;
	}
}
