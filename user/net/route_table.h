/* One owner's blackhole host routes in a kernel routing table. */
#pragma once

#include "lib/address.h"
#include "lib/error.h"

/* Routes that differ in any of these are somebody else's. */
struct route_table {
	uint32_t id;
	uint32_t metric;
	uint8_t protocol;
};

/* Adds and deletes routes until there is one for each of `addresses`, which are sorted by
 * route_table_order() and distinct. It goes on past a failure, and reports the last one. */
int route_table_match(const struct route_table *table, const struct address *addresses,
		      size_t count, struct error *err);

int route_table_order(const void *a, const void *b);
