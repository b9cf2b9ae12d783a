/* Learns of hops towards the backends that are narrower than this host's link (RFC 2003, 4.1).
 *
 * Anyone can send an error about a tunnel packet, so none is believed. It only makes this host send
 * a probe of full size down the same tunnel, and the MTU is taken from an error that quotes the
 * probe's random bytes. What has been learnt lapses after ten minutes, unless a probe confirms it.
 */
#pragma once

#include <event2/event.h>

#include "lib/error.h"
#include "net/too_big.h"

struct path_mtus;

struct tunnel_path {
	uint32_t mtu; /* that holds while nothing has been learnt */
	uint32_t vrf; /* the device that a socket must be bound to, or 0 */
};

/* False unless the balancer sends such packets. */
typedef bool tunnel_finder(void *context, const struct tunnel_header *header,
			   struct tunnel_path *out);

int path_mtus_new(struct event_base *base, tunnel_finder *find, void *context,
		  struct path_mtus **out, struct error *err);
void path_mtus_free(struct path_mtus *mtus);

/* Call it about ten times a second. True if an MTU has changed since the last time. */
bool path_mtus_tick(struct path_mtus *mtus);
/* 0 if nothing has been learnt. */
uint32_t path_mtus_get(const struct path_mtus *mtus, const struct address *backend);
/* How many backends lie behind a narrow hop, and the one behind the narrowest. */
size_t path_mtus_count(const struct path_mtus *mtus, struct address *narrowest);
