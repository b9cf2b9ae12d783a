/* A service's table as the daemon would build it, with the figures that reports need. */
#pragma once

#include <jansson.h>

#include "dataplane/service_ring.h"

struct table_backend {
	char address[ENDPOINT_TEXT_SIZE]; /* with the backend's own port */
	const char *state;                /* "up", "down", "draining", or for a backup "standby" */
};

struct service_table {
	const struct config_service *service; /* borrowed */
	struct ring *ring;
	uint16_t *owners; /* by slot */

	/* By index in the service. */
	struct table_backend *backends;
	bool *usable;
	uint16_t *weights; /* 0 for a backend that is not usable */
	uint32_t *slots;
};

/* `healthy` may be NULL. Release the table whether or not this succeeds. */
int service_table_build(struct service_table *table, const struct config_service *service,
			const bool *healthy, struct error *err);
void service_table_release(struct service_table *table);

/* The part of the table that a backend holds, from 0 to 1. */
double service_table_share(const struct service_table *table, size_t backend);

/* The width of a column of these backends' addresses, under the heading BACKEND. */
int service_table_width(const struct service_table *table);

/* A new object: the backend's bare address, its port, name, zone and `backup` where it has them,
 * and the members of `more`, which it consumes. */
json_t *service_table_json(const struct config_backend *backend, json_t *more);
