/* Channels that reach one chosen backend as a client's packets do: to a service address under
 * direct return, and to the backend's own under NAT.
 *
 * The kernel can neither steer one socket's packets into such a tunnel nor take replies from an
 * address that the host may hold itself, short of rules and devices that would outlive the daemon.
 * So probes are built here, sent as whole frames, and their replies read from packet sockets. The
 * host's routes, reverse-path filter and firewall play no part, and nothing is left to clean up. */
#pragma once

#include "health/channel.h"
#include "net/routes.h"

/* Above the kernel's default range for its own connections, so the tap sees little else. */
enum {
	FORWARD_FIRST_PORT = 61000,
	FORWARD_PORTS = 65536 - FORWARD_FIRST_PORT
};

enum {
	FORWARD_RELAY_NAME_SIZE = 16
};

struct forwarder;

/* Borrows `routes`, and opens no socket before the first channel. NULL without memory. */
struct forwarder *forwarder_new(struct event_base *base, const struct routes *routes);
/* Its channels must be closed. */
void forwarder_free(struct forwarder *forwarder);
/* Takes the settings that bear on next hops, and keeps no pointer. */
void forwarder_follow(struct forwarder *forwarder, const struct config *config);

/* Whether this host has an address that a reply from `destination` could come back to. */
bool forward_has_source(struct forwarder *forwarder, const struct probe_target *target);

/* Zero, or -1 with `fault` set and nothing to close. */
int forward_open(struct forwarder *forwarder, struct channel *channel, struct probe_fault *fault);
/* Does nothing to a channel that forward_open() has not opened. */
void forward_close(struct channel *channel);

/* Offers a connected stream to this process, once, as the abstract Unix socket `name`. */
int forward_relay(struct channel *channel, char name[FORWARD_RELAY_NAME_SIZE],
		  struct probe_fault *fault);
