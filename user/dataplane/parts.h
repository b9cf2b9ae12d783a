/* The parts of the arena that belong to no service's block. Each is known by a key, which is a hash
 * of what it was made from. A change lists those that it needs, and the rest become free space.
 * A part may be copied into another arena, so it refers to nothing by its offset in this one. */
#pragma once

#include "dataplane/arena.h"

/* Pinned state. */
struct stored_part {
	uint64_t key;
	uint32_t offset, size;
};

/* Those of a change that is being written. */
struct parts {
	struct arena_space *space;
	struct lb_header *published; /* may be NULL */
	struct lb_index index;
	struct stored_part *list;
	size_t room;
	int failure; /* the first: -ENOSPC or -ENOMEM */
};

/* Each of these gives an offset, or 0. A failure is remembered, and parts_finish() returns it. */

/* The part with this key, if this change or the published one has it. */
uint32_t parts_keep(struct parts *parts, uint64_t key);
/* A new part, for the caller to fill. */
uint32_t parts_add(struct parts *parts, uint64_t key, size_t size);
/* A part with these bytes, kept or new. */
uint32_t parts_store(struct parts *parts, const void *bytes, size_t size);

static inline void *parts_at(const struct parts *parts, uint32_t offset)
{
	return (uint8_t *)parts->space->header + offset;
}

/* Writes the list, and completes `index`. */
int parts_finish(struct parts *parts, struct error *err);
void parts_close(struct parts *parts);

static inline struct lb_index *parts_index_at(struct lb_header *header, uint64_t root)
{
	return (struct lb_index *)((uint8_t *)header + lb_directory_offset(root)) - 1;
}

/* The one that is published. */
static inline struct lb_index *parts_index(struct lb_header *header)
{
	return parts_index_at(header, header->root);
}
