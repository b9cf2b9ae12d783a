/* Pings of a chosen size and source, many at once. They are never fragmented on the way out. */
#pragma once

#include "config/config.h"
#include "net/routes.h"

enum {
	ECHO_MOST_TARGETS = 256
};

struct echo_target {
	const struct config_backend *backend;
	const struct config_service *service; /* the caller's, as is `size` */
	uint32_t size;
	uint32_t largest;    /* the largest IP packet that was answered, or 0 */
	uint32_t told_mtu;   /* by a router that refused one, or 0 */
	bool stranger_heard; /* the answer to echo_send_as_stranger() came through this host */
};

struct echo {
	const struct routes *routes;
	struct echo_target targets[ECHO_MOST_TARGETS];
	size_t count, left_out;
	int sockets[4]; /* ICMP, ICMPv6, and a tap for each */
	uint16_t id;
};

void echo_init(struct echo *echo, const struct routes *routes);
void echo_close(struct echo *echo);
/* One for each address. NULL past the limit. */
struct echo_target *echo_add(struct echo *echo, const struct config_backend *backend);

/* `size` is that of the IP packet; 0 is the least. */
void echo_send(struct echo *echo, const struct echo_target *target, uint32_t size);
/* Sends from route_distant_client(), so that the answer takes the way to clients. */
void echo_send_as_stranger(struct echo *echo, const struct echo_target *target);

/* Has `send` ping each target that is not `settled`, and takes in answers until all are. After
 * about a second, and a few attempts, it gives up. */
void echo_run(struct echo *echo,
	      void (*send)(struct echo *echo, const struct echo_target *target, int attempt),
	      bool (*settled)(const struct echo_target *target));
