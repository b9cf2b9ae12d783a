#include "dataplane/parts.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <xxhash.h>

static const struct stored_part *find(const struct stored_part *list, size_t count, uint64_t key)
{
	for (size_t i = 0; i < count; i++)
		if (list[i].key == key)
			return &list[i];
	return NULL;
}

static uint32_t fail(struct parts *parts, int code)
{
	parts->failure = parts->failure ?: code;
	return 0;
}

static uint32_t append(struct parts *parts, struct stored_part part)
{
	if (!part.offset)
		return fail(parts, -ENOSPC);
	if (parts->index.part_count == parts->room) {
		size_t room = 2 * parts->room + 16;
		struct stored_part *list = reallocarray(parts->list, room, sizeof(*list));

		if (!list)
			return fail(parts, -ENOMEM);
		parts->list = list;
		parts->room = room;
	}
	parts->list[parts->index.part_count++] = part;
	return part.offset;
}

uint32_t parts_keep(struct parts *parts, uint64_t key)
{
	const struct stored_part *found = find(parts->list, parts->index.part_count, key);
	const uint8_t *from = (uint8_t *)parts->published;
	const struct lb_index *index;
	struct stored_part part;

	if (found || !from)
		return found ? found->offset : 0;
	index = parts_index(parts->published);
	found = find((const void *)(from + index->parts), index->part_count, key);
	if (!found)
		return 0;
	part = *found;
	if (parts->space->header != parts->published)
		part.offset = arena_store(parts->space, from + part.offset, part.size);
	return append(parts, part);
}

uint32_t parts_add(struct parts *parts, uint64_t key, size_t size)
{
	size = size ?: 1; /* so that no two parts start at one place */
	return append(parts, (struct stored_part){ key, arena_reserve(parts->space, size), size });
}

uint32_t parts_store(struct parts *parts, const void *bytes, size_t size)
{
	uint64_t key = XXH3_64bits(bytes, size);
	uint32_t offset = parts_keep(parts, key);

	if (offset)
		return offset;
	offset = parts_add(parts, key, size);
	if (offset)
		memcpy(parts_at(parts, offset), bytes, size);
	return offset;
}

int parts_finish(struct parts *parts, struct error *err)
{
	size_t size = parts->index.part_count * sizeof(*parts->list);

	if (size)
		parts->index.parts =
			arena_store(parts->space, parts->list, size) ?: fail(parts, -ENOSPC);
	if (parts->failure == -ENOMEM)
		return error_system(err, -ENOMEM, "cannot prepare a change");
	return parts->failure;
}

void parts_close(struct parts *parts)
{
	free(parts->list);
	parts->list = NULL;
}
