/* Chooses the source of a forwarded probe: an address of this host that the backend can answer. */
#pragma once

#include <ifaddrs.h>

#include "health/target.h"
#include "net/routes.h"

/* A copy of the host's addresses, read when first needed and again when old. Zero at first. */
struct own_addresses {
	struct ifaddrs *list;
	int64_t read_at;
};

/* In the family of the target's destination; family 0 where there is none. */
struct address own_address_choose(struct own_addresses *own, const struct routes *routes,
				  const struct probe_target *target);
void own_addresses_free(struct own_addresses *own);
