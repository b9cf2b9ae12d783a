/* When next hops are refreshed: on the kernel's notices, and in slow rounds for what it does not
 * announce (a MAC that changed in silence, a learnt path MTU). Work is done in slices, so the loop
 * is never held for long whatever the number of backends. */
#include "net/routes.h"

#include <errno.h>
#include <poll.h>
#include <stdlib.h>
#include <string.h>
#include <sys/param.h>

#include "lib/clock.h"
#include "net/next_hop_log.h"
#include "net/paths.h"

enum {
	TICK_MS = 250,
	NEIGHBOUR_ROUND_TICKS = 12,
	ROUTE_ROUND_TICKS = 20,
	MOST_PER_TICK = 500, /* beyond this a round takes longer */
	ROUTES_PER_SLICE = 2000,
	NOTICES_PER_SLICE = 1000,
	SETTLE_MS = 10, /* notices come in bursts, and some just before the change they announce */
	FIRST_ANSWER_MS = 200,
	NOTICE_BUFFER_BYTES = 4 << 20,
};

struct routes {
	struct paths paths;
	struct mnl_socket *notices;
	struct event *readable, *tick, *settle;
	size_t ticks;
	bool notices_lost;
	void (*changed)(void *context);
	void *context;

	/* The file's interfaces and the attached ones. Unused places are zero. */
	uint32_t configured[CONFIG_MAX_INTERFACES], attached[CONFIG_MAX_INTERFACES];
	bool vrfs_stale;
	bool devices_noticed;
	void (*noticed)(void *context);
	void *noticed_context;
};

const struct paths *routes_paths(const struct routes *routes)
{
	return &routes->paths;
}

static void settle_soon(struct routes *routes)
{
	const struct paths *paths = &routes->paths;

	if ((routes->devices_noticed || paths->stale_count || paths->changed ||
	     paths->neighbours.changed) &&
	    !evtimer_pending(routes->settle, NULL))
		clock_arm(routes->settle, SETTLE_MS);
}

static void note_route(struct paths *paths, const struct nlmsghdr *message)
{
	const struct rtmsg *route = mnl_nlmsg_get_payload(message);
	struct prefix prefix = {
		netlink_address(netlink_find(message, sizeof(*route), RTA_DST), route->rtm_family),
		route->rtm_dst_len,
	};

	prefix.address.family = route->rtm_family;
	paths_mark_prefix_stale(paths, &prefix);
}

static void note_devices_changed(struct routes *routes)
{
	/* IPv4 routes die and revive with their device, with no notice of their own. */
	paths_mark_all_stale(&routes->paths);
	routes->paths.changed = routes->vrfs_stale = routes->devices_noticed = true;
}

static void follow_vrfs(struct routes *routes)
{
	struct paths *paths = &routes->paths;
	uint32_t ingresses[2 * CONFIG_MAX_INTERFACES];
	size_t count = 0;

	if (!routes->vrfs_stale)
		return;
	routes->vrfs_stale = false;
	for (size_t i = 0; i < CONFIG_MAX_INTERFACES; i++) {
		if (routes->configured[i])
			ingresses[count++] = routes->configured[i];
		if (routes->attached[i])
			ingresses[count++] = routes->attached[i];
	}
	if (vrfs_follow(&paths->vrfs, &paths->devices, ingresses, count))
		paths_mark_all_stale(paths);
}

static void tell_of_devices(struct routes *routes)
{
	bool noticed = routes->devices_noticed;

	routes->devices_noticed = false;
	if (noticed && routes->noticed)
		routes->noticed(routes->noticed_context);
}

static int take_notice(const struct nlmsghdr *message, void *context)
{
	struct routes *routes = context;
	int result;

	switch (message->nlmsg_type) {
	case RTM_NEWNEIGH:
		neighbours_note(&routes->paths.neighbours, message);
		break;
	case RTM_DELNEIGH:
		/* An expired entry says nothing against its MAC; the next round renews it. */
		break;
	case RTM_NEWROUTE:
	case RTM_DELROUTE:
		note_route(&routes->paths, message);
		break;
	case RTM_NEWLINK:
	case RTM_DELLINK:
		result = devices_note(&routes->paths.devices, message);
		routes->notices_lost |= result < 0;
		routes->devices_noticed = true;
		if (result > 0)
			note_devices_changed(routes);
		break;
	case RTM_NEWADDR:
	case RTM_DELADDR:
		routes->notices_lost |= sources_note(&routes->paths.sources, message) < 0;
		paths_mark_all_stale(&routes->paths);
		break;
	default:
		paths_mark_all_stale(&routes->paths);
	}
	return MNL_CB_OK;
}

/* After a loss the notices still queued are dropped, as they would undo the fresh listing. */
static void read_notices(struct routes *routes)
{
	_Alignas(struct nlmsghdr) char buffer[NETLINK_BUFFER_SIZE];

	for (int i = 0; i < NOTICES_PER_SLICE || routes->notices_lost; i++) {
		ssize_t size = mnl_socket_recvfrom(routes->notices, buffer, sizeof(buffer));

		if (size < 0 && errno != ENOBUFS && errno != ENOSPC)
			break;
		routes->notices_lost |= size < 0;
		if (!routes->notices_lost)
			mnl_cb_run(buffer, size, 0, 0, take_notice, routes);
	}
	if (routes->notices_lost && !paths_read_host(&routes->paths)) {
		routes->notices_lost = false;
		note_devices_changed(routes);
	}
}

static void on_readable(evutil_socket_t fd, short events, void *routes)
{
	(void)fd, (void)events;
	read_notices(routes);
	tell_of_devices(routes);
	settle_soon(routes);
}

static void ask_new_neighbours(struct neighbours *all, bool unreported)
{
	for (size_t i = 0; i < all->set.count; i++) {
		struct neighbour *neighbour = all->set.items[i];

		if (!neighbour->asked) {
			neighbour->unreported = unreported;
			neighbours_verify(all, neighbour);
		}
	}
}

static void on_settle(evutil_socket_t fd, short events, void *context)
{
	struct routes *routes = context;
	struct paths *paths = &routes->paths;
	bool changed;

	(void)fd, (void)events;
	tell_of_devices(routes);
	follow_vrfs(routes);
	paths_refresh(paths, ROUTES_PER_SLICE);
	ask_new_neighbours(&paths->neighbours, false);
	/* A new gateway on a near link has often answered already. */
	read_notices(routes);
	changed = paths->changed || paths->neighbours.changed;
	paths->changed = paths->neighbours.changed = false;
	settle_soon(routes);
	if (changed && routes->changed) {
		next_hop_log_changes(routes);
		routes->changed(routes->context);
	}
}

static size_t round_length(size_t count, size_t least)
{
	return count / MOST_PER_TICK > least ? count / MOST_PER_TICK : least;
}

static void on_tick(evutil_socket_t fd, short events, void *context)
{
	struct routes *routes = context;
	struct paths *paths = &routes->paths;
	struct neighbours *neighbours = &paths->neighbours;
	size_t step = round_length(neighbours->set.count, NEIGHBOUR_ROUND_TICKS);

	(void)fd, (void)events;
	routes->ticks++;
	neighbours->table_full = false;
	for (size_t i = routes->ticks % step; i < neighbours->set.count; i += step)
		neighbours_verify(neighbours, neighbours->set.items[i]);
	step = round_length(paths->set.count, ROUTE_ROUND_TICKS);
	for (size_t i = routes->ticks % step; i < paths->set.count; i += step)
		paths_mark_stale(paths, paths->set.items[i]);
	read_notices(routes);
	settle_soon(routes);
}

static int subscribe(struct routes *routes)
{
	static const int groups[] = {
		RTNLGRP_LINK,       RTNLGRP_NEIGH,       RTNLGRP_NEXTHOP,
		RTNLGRP_IPV4_ROUTE, RTNLGRP_IPV4_IFADDR, RTNLGRP_IPV4_RULE,
		RTNLGRP_IPV6_ROUTE, RTNLGRP_IPV6_IFADDR, RTNLGRP_IPV6_RULE,
	};
	int size = NOTICE_BUFFER_BYTES;

	routes->notices = mnl_socket_open2(NETLINK_ROUTE, SOCK_CLOEXEC | SOCK_NONBLOCK);
	if (!routes->notices || mnl_socket_bind(routes->notices, 0, MNL_SOCKET_AUTOPID))
		return -errno;
	/* Without the privilege for this, the usual buffer only overflows sooner. */
	setsockopt(mnl_socket_get_fd(routes->notices), SOL_SOCKET, SO_RCVBUFFORCE, &size,
		   sizeof(size));
	for (size_t i = 0; i < MNL_ARRAY_SIZE(groups); i++) {
		int group = groups[i];

		if (mnl_socket_setsockopt(routes->notices, NETLINK_ADD_MEMBERSHIP, &group,
					  sizeof(group)))
			return -errno;
	}
	return 0;
}

static int start_events(struct routes *routes, struct event_base *base)
{
	struct timeval period = { .tv_usec = TICK_MS * 1000 };

	routes->readable = event_new(base, mnl_socket_get_fd(routes->notices), EV_READ | EV_PERSIST,
				     on_readable, routes);
	routes->tick = event_new(base, -1, EV_PERSIST, on_tick, routes);
	routes->settle = evtimer_new(base, on_settle, routes);
	if (!routes->readable || !routes->tick || !routes->settle ||
	    event_add(routes->readable, NULL) || event_add(routes->tick, &period))
		return -ENOMEM;
	return 0;
}

int routes_new(struct event_base *base, void (*changed)(void *context), void *context,
	       struct routes **out, struct error *err)
{
	struct routes *routes = calloc(1, sizeof(*routes));
	int result = -ENOMEM;

	if (routes) {
		routes->changed = changed;
		routes->context = context;
		/* Subscribing first leaves no gap after the listing. */
		result = subscribe(routes) ?: paths_open(&routes->paths);
		result = result ?: start_events(routes, base);
	}
	if (result) {
		routes_free(routes);
		return error_system(err, result, "cannot follow the kernel's routes");
	}
	*out = routes;
	return 0;
}

void routes_free(struct routes *routes)
{
	if (!routes)
		return;
	if (routes->settle)
		event_free(routes->settle);
	if (routes->tick)
		event_free(routes->tick);
	if (routes->readable)
		event_free(routes->readable);
	paths_close(&routes->paths);
	if (routes->notices)
		mnl_socket_close(routes->notices);
	free(routes);
}

static bool is_awaited(const struct neighbour *neighbour)
{
	return neighbour->unreported && !neighbour->known && !neighbour->error;
}

static void await_new_neighbours(struct routes *routes)
{
	struct pollfd notices = { .fd = mnl_socket_get_fd(routes->notices), .events = POLLIN };
	const struct item_set *set = &routes->paths.neighbours.set;
	int64_t deadline = clock_now_ms() + FIRST_ANSWER_MS, left;

	for (size_t i = 0; i < set->count; i++) {
		struct neighbour *neighbour = set->items[i];

		while (is_awaited(neighbour) && (left = deadline - clock_now_ms()) > 0)
			if (poll(&notices, 1, left) > 0)
				read_notices(routes);
		neighbour->unreported = false;
	}
}

static void find_configured(struct routes *routes, const struct config *config)
{
	for (size_t i = 0; i < CONFIG_MAX_INTERFACES; i++) {
		int ifindex = i < config->interface_count ? devices_ask_index(routes->paths.socket,
									      config->interfaces[i])
							  : 0;

		if (ifindex < 0 && ifindex != -ENODEV)
			continue;
		routes->vrfs_stale |= routes->configured[i] != (uint32_t)MAX(ifindex, 0);
		routes->configured[i] = MAX(ifindex, 0);
	}
}

int routes_follow(struct routes *routes, const struct config *config, struct error *err)
{
	/* A script may add a device or a route and reload in the same instant. */
	read_notices(routes);
	find_configured(routes, config);
	follow_vrfs(routes);
	if (paths_follow(&routes->paths, config))
		return error_system(err, -ENOMEM, "cannot follow the backends' routes");
	paths_refresh(&routes->paths, ROUTES_PER_SLICE);
	ask_new_neighbours(&routes->paths.neighbours, true);
	await_new_neighbours(routes);
	if (routes->changed)
		next_hop_log_changes(routes);
	settle_soon(routes);
	return 0;
}

void routes_watch_devices(struct routes *routes, void (*noticed)(void *context), void *context)
{
	routes->noticed = noticed;
	routes->noticed_context = context;
}

const struct item_set *routes_fresh_devices(struct routes *routes)
{
	read_notices(routes);
	settle_soon(routes);
	return routes_devices(routes);
}

const struct item_set *routes_devices(const struct routes *routes)
{
	return &routes->paths.devices;
}

struct mnl_socket *routes_socket(const struct routes *routes)
{
	return routes->paths.socket;
}

void routes_set_attached(struct routes *routes, const uint32_t *ifindexes, size_t count)
{
	memset(routes->attached, 0, sizeof(routes->attached));
	memcpy(routes->attached, ifindexes, count * sizeof(*ifindexes));
	routes->paths.changed = routes->vrfs_stale = true;
	settle_soon(routes);
}
