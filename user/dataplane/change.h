/* A change, written into free space and ready to be published. */
#pragma once

#include "dataplane/state.h"

struct change {
	uint64_t root; /* the value that publishes it */
	struct live_service *services;
	uint64_t started, due;
	uint32_t counters; /* how many it needs */
};

/* The room that the configuration takes in the arena with every slot watched. */
size_t change_size(const struct config *config);

/* `space` is in the present arena or a new one. -ENOSPC, with no message, if it is too small. */
int change_write(struct dataplane *dp, const struct dataplane_desired *desired,
		 struct arena_space *space, struct change *out, struct error *err);
