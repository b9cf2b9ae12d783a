/* Keeps the backends' next hops fresh. */
#include "daemon/state.h"

static int start(struct daemon *daemon, void *self, struct error *err)
{
	(void)self;
	return routes_new(daemon->base, daemon_on_change, daemon, &daemon->routes, err);
}

static int follow(struct daemon *daemon, void *self, const struct config *next, struct error *err)
{
	(void)self;
	return routes_follow(daemon->routes, next, err);
}

static void stop(struct daemon *daemon, void *self)
{
	(void)self;
	routes_free(daemon->routes);
}

const struct part part_routes = { .start = start, .follow = follow, .stop = stop };
