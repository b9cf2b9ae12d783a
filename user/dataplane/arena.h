/* Free space in the arena. Nothing is freed one by one: what the published index does not reach
 * becomes free when it is reclaimed, so a change that fails or is killed leaks nothing. */
#pragma once

#include "dataplane/maps.h"

enum {
	ARENA_MAX_SIZE = 1 << 29
}; /* the largest variable offset that the verifier allows */

struct extent {
	uint32_t start, size;
};

struct arena_space {
	struct lb_header *header;
	struct extent *gaps;
	size_t gap_count;
	size_t free;
};

/* Makes an empty arena for `key`. It takes over the other settings in `previous`, if any. */
int arena_create(struct array_map *map, size_t size, struct lb_hash_key key,
		 const struct lb_header *previous, struct error *err);

/* Finds the free space, first waiting for packets to leave what was published before. */
int arena_reclaim(struct arena_space *space, const struct array_map *map, struct error *err);
void arena_forget(struct arena_space *space);

/* These give an offset, or 0 without room. The bytes that are reserved may hold anything. */
uint32_t arena_reserve(struct arena_space *space, size_t size);
uint32_t arena_store(struct arena_space *space, const void *bytes, size_t size);
