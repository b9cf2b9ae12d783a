/* The first few backends of each slot's preference list, worked out once for a slot. */
#pragma once

#include "plan/service_table.h"

struct replicas;

/* Borrows `table`. With `spread_zones`, no zone is used again until all have been used; a backend
 * without a zone is a zone of its own. NULL without memory. */
struct replicas *replicas_new(const struct service_table *table, size_t wanted, bool spread_zones);
void replicas_free(struct replicas *replicas);

/* The length of every list: what was wanted, unless fewer backends are usable. */
size_t replicas_count(const struct replicas *replicas);

/* Valid until the next call. */
const uint16_t *replicas_of(struct replicas *replicas, uint32_t slot);
