/* While an interface is without the XDP program, packets of open connections reach the host's own
 * stack. If the host holds the service address, it answers each with a reset. The cover is a few
 * routing rules that discard those answers, so that clients merely send again. */
#pragma once

#include "config/config.h"
#include "net/netlink.h"

enum {
	COVER_PRIORITY = 1,  /* right after the rule for the local table */
	COVER_PROTOCOL = 250 /* marks the rules as ours */
};

/* Adds the rules that are missing. Fails if the host holds an address that could not be covered;
 * the others are covered as far as the number of rules allows, in case it is given them. */
int cover_raise(struct mnl_socket *socket, const struct config *config, struct error *err);
/* Removes every such rule, also those that a killed daemon has left. */
void cover_lift(struct mnl_socket *socket);
