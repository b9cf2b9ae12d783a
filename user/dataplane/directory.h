/* The index: the directory from addresses and ports to services, and the list of services. */
#pragma once

#include "dataplane/arena.h"
#include "dataplane/stored.h"

/* About the most room that the index of this configuration takes. */
size_t directory_size(const struct config *config);

/* Writes an index of the services at `offsets`, and gives the value of lb_header.root that would
 * publish it. Zero, -ENOSPC or -ENOMEM. */
int directory_write(struct arena_space *space, const struct config *config, const uint32_t *offsets,
		    struct stored_root root, uint64_t *out);

/* The offset of a published service that takes some of this one's traffic, or 0. */
uint32_t directory_overlap(struct lb_header *header, const struct config_service *service);
