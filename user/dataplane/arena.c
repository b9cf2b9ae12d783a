#include "dataplane/arena.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <sys/random.h>

#include "dataplane/parts.h"
#include "dataplane/stored.h"

enum {
	PARTS_OF_A_SERVICE = 4
};

static size_t whole_lines(size_t size)
{
	return (size + LB_LINE - 1) / LB_LINE * LB_LINE;
}

int arena_create(struct array_map *map, size_t size, struct lb_hash_key key,
		 const struct lb_header *previous, struct error *err)
{
	int result = array_create(map, "ringlb_arena", size / LB_LINE * LB_LINE, 1, err);
	struct lb_header *header;

	if (result || (result = array_map_all(map, err)))
		return result;
	header = map->memory;
	if (previous)
		memcpy(header, previous,
		       previous->version == 1 ? offsetof(struct lb_header, program_digest)
					      : sizeof(*header));
	else if (getrandom(&header->secret, sizeof(header->secret), 0) < 0)
		return error_system(err, -errno, "cannot draw a random key for the flow table");
	header->magic = LB_MAGIC;
	header->version = LB_LAYOUT_VERSION;
	header->key = key;
	header->root = 0;
	header->installed = false;
	return 0;
}

static int by_start(const void *a, const void *b)
{
	return (int)((const struct extent *)a)->start - (int)((const struct extent *)b)->start;
}

static size_t list_published(struct lb_header *header, struct extent *used)
{
	const struct stored_root *root = stored_root(header);
	const struct lb_index *index = parts_index(header);
	const struct stored_part *parts = (const void *)((uint8_t *)header + index->parts);
	size_t count = 0;

	if (index->part_count)
		used[count++] = (struct extent){ index->parts, index->part_count * sizeof(*parts) };
	for (uint32_t i = 0; i < index->part_count; i++)
		used[count++] = (struct extent){ parts[i].offset, parts[i].size };
	used[count++] = (struct extent){ (const uint8_t *)root - (uint8_t *)header, root->size };
	for (uint32_t i = 0; i < root->service_count; i++) {
		uint32_t offset = stored_services(header)[i];
		struct service_view view = stored_view(header, offset);

		used[count++] = (struct extent){ offset, view.stored->size };
		used[count++] = (struct extent){ view.head->table, stored_table_size(view.head) };
		if (view.base)
			used[count++] =
				(struct extent){ view.head->base, stored_base_size(view.head) };
		if (view.hops)
			used[count++] =
				(struct extent){ view.head->hops, stored_hops_size(view.head) };
	}
	return count;
}

int arena_reclaim(struct arena_space *space, const struct array_map *map, struct error *err)
{
	struct lb_header *header = map->memory;
	size_t services = header->root ? stored_root(header)->service_count : 0, count = 0;
	size_t parts = header->root ? parts_index(header)->part_count : 0;
	uint32_t next = sizeof(*header);
	int result = header->root ? maps_wait_for_packets(err) : 0;
	struct extent *list;

	if (result)
		return result;
	list = calloc(services * PARTS_OF_A_SERVICE + parts + 3, sizeof(*list));
	if (!list)
		return error_system(err, -ENOMEM, "cannot list the free space for tables");
	if (header->root)
		count = list_published(header, list);
	list[count++] = (struct extent){ map->value_size - LB_ARENA_GUARD, LB_ARENA_GUARD };
	qsort(list, count, sizeof(*list), by_start);
	arena_forget(space);
	*space = (struct arena_space){ .header = header, .gaps = list };
	for (size_t i = 0; i < count; i++) {
		struct extent used = list[i];

		if (used.start > next) {
			list[space->gap_count++] = (struct extent){ next, used.start - next };
			space->free += used.start - next;
		}
		next = used.start + whole_lines(used.size);
	}
	return 0;
}

void arena_forget(struct arena_space *space)
{
	free(space->gaps);
	*space = (struct arena_space){ 0 };
}

uint32_t arena_reserve(struct arena_space *space, size_t size)
{
	size = whole_lines(size);
	for (struct extent *gap = space->gaps; gap < space->gaps + space->gap_count; gap++)
		if (gap->size >= size) {
			gap->start += size;
			gap->size -= size;
			space->free -= size;
			return gap->start - size;
		}
	return 0;
}

uint32_t arena_store(struct arena_space *space, const void *bytes, size_t size)
{
	uint32_t offset = arena_reserve(space, size);

	if (offset)
		memcpy((uint8_t *)space->header + offset, bytes, size);
	return offset;
}
