/* Drafts one service and writes it into the arena, sharing each part that has not changed. */
#pragma once

#include "dataplane/draft/draft.h"
#include "dataplane/state.h"

/* The room that the service takes with every slot watched. */
size_t service_size(const struct config_service *service);

/* `draft` has what is given, and `out` its id. `old` is NULL for a new service. */
int service_write(struct dataplane *dp, struct draft *draft, const struct live_service *old,
		  struct arena_space *space, struct live_service *out, struct error *err);
