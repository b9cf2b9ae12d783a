/* What is known of the way to each backend: its route, and the devices and neighbours on it. This
 * is the state behind routes.h; routes.c decides when it is refreshed. */
#pragma once

#include "config/config.h"
#include "net/devices.h"
#include "net/neighbours.h"
#include "net/routes.h"
#include "net/sources.h"
#include "net/vrfs.h"

/* How services send to a backend: a bit for each forwarding mode, and this one for a mode that
 * stays on the link and is given the MAC. */
enum {
	USE_GIVEN_MAC = 1 << FORWARD_COUNT
};

_Static_assert(USE_GIVEN_MAC <= UINT8_MAX, "the uses fit a byte");

struct path {
	struct address backend;
	bool stale, logged_lost;
	uint8_t uses;   /* 0 until it is followed */
	uint8_t wanted; /* the same, while a configuration is being read */
	struct route route;
	struct address source; /* the route's, or a better one; see sources.h */
	/* The device of the latest route, kept while there is none, since routes go with a device.
	 */
	uint32_t last_ifindex;
	char last_name[IF_NAMESIZE];
	bool cut;          /* that device had no link when the route was last read */
	int64_t mended_at; /* when it last got one again */
	struct neighbour *neighbours[ROUTE_MAX_EXITS]; /* of the route's exits; may be NULL */
};

struct paths {
	struct item_set set; /* sorted */
	struct item_set devices;
	struct neighbours neighbours;
	struct sources sources;
	struct vrfs vrfs;
	struct mnl_socket *socket;
	struct address source4, source6; /* the file's */
	bool has_nat_source4, has_nat_source6;
	size_t stale_count, cursor;
	bool changed; /* the owner clears it */
};

/* Zero or negative errno; paths_close() is due either way. */
int paths_open(struct paths *paths);
void paths_close(struct paths *paths);
/* Lists the devices and addresses afresh. Zero or negative errno. */
int paths_read_host(struct paths *paths);

/* Reads the routes of new backends, and leaves new neighbours unasked. Zero, or -ENOMEM with
 * nothing changed. */
int paths_follow(struct paths *paths, const struct config *config);

/* True if the path's device, or one below it, is gone or has no link. Optional `text` says so. */
bool paths_is_cut(const struct paths *paths, const struct path *path, char text[ROUTES_TEXT_SIZE]);

void paths_mark_stale(struct paths *paths, struct path *path);
void paths_mark_all_stale(struct paths *paths);
void paths_mark_prefix_stale(struct paths *paths, const struct prefix *prefix);
/* Reads the routes of at most `most` stale paths. */
void paths_refresh(struct paths *paths, size_t most);

const struct paths *routes_paths(const struct routes *routes);
