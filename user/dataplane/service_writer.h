/* Drafts one service and writes it into the arena, sharing each part that has not changed. */
#pragma once

#include "dataplane/draft/draft.h"
#include "dataplane/state.h"

/* The tables that one change has written with no slot watched. Nothing edits such a table, so
 * services with the same backends share one, and its place in the CPU's caches. */
struct table_shelf {
	struct shelved_table {
		uint64_t hash;
		uint32_t offset, size;
	} tables[CONFIG_MAX_SERVICES];
	size_t count;
};

/* Where a change is written. */
struct destination {
	struct arena_space *space;
	struct table_shelf shelf;
};

/* The room that the service takes with every slot watched. */
size_t service_size(const struct config_service *service);

/* `draft` has what is given, and `out` its id. `old` is NULL for a new service. */
int service_write(struct dataplane *dp, struct draft *draft, const struct live_service *old,
		  struct destination *to, struct live_service *out, struct error *err);
