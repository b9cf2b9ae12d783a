/* The addresses that this host may send from. Left alone, the kernel may choose a service address,
 * above all over IPv6. Backends hold that address too, so they would answer themselves. */
#pragma once

#include "config/config.h"
#include "net/devices.h"
#include "net/route_query.h"

/* Padding is zero, and the first two fields and the padding are the key. */
struct host_address {
	uint32_t ifindex;
	struct address address;
	uint8_t padding[3];
	uint8_t prefix_length;
	bool global;     /* it means something off its link */
	bool usable;     /* it is past duplicate detection */
	bool deprecated; /* or temporary, and so soon will be */
	bool present;
};

struct sources {
	struct item_set held;     /* of struct host_address */
	struct item_set services; /* of struct service_address */
	/* Those of `held` that are global, usable and no service's. sources_settle() renews it. */
	struct host_address *choices;
	size_t choice_count;
	bool holds_service; /* some service address is among `held` */
	bool unsettled;
};

void sources_init(struct sources *sources);
void sources_free(struct sources *sources);

/* Makes `held` match the kernel. Zero or negative errno. */
int sources_read(struct sources *sources, struct mnl_socket *socket);
/* Takes in RTM_NEWADDR or RTM_DELADDR. Zero or -ENOMEM. */
int sources_note(struct sources *sources, const struct nlmsghdr *message);
/* Takes in the service addresses. 1 if they have changed, else 0, or -ENOMEM with no change. */
int sources_follow(struct sources *sources, const struct config *config);
/* Due after any of the three above, before the next choice. It is cheap if nothing has changed. */
void sources_settle(struct sources *sources);

bool sources_is_service(const struct sources *sources, const struct address *address);
/* The best address of the family for packets that leave by `way`; family 0 without one. */
struct address sources_best(const struct sources *sources, const struct item_set *devices,
			    const struct route_exit *way, int family);
/* The route's source, unless that is a service address and the host has a better one. */
struct address sources_for_route(const struct sources *sources, const struct item_set *devices,
				 const struct route *route);
