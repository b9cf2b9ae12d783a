#include "lib/pool.h"

#include <search.h>
#include <stdalign.h>
#include <stdlib.h>
#include <string.h>
#include <sys/param.h>

enum {
	BLOCK_SIZE = 64 << 10
};

struct arena_block {
	struct arena_block *previous;
	size_t used;
	char bytes[];
};

void *arena_copy(struct arena *arena, const void *bytes, size_t size)
{
	struct arena_block *block = arena->block;
	void *copy;

	if (!block || block->used + size > BLOCK_SIZE) {
		block = malloc(sizeof(*block) + MAX(size, BLOCK_SIZE));
		if (!block)
			return NULL;
		block->previous = arena->block;
		block->used = 0;
		arena->block = block;
	}
	copy = block->bytes + block->used;
	block->used += roundup(size, alignof(void *));
	return bytes ? memcpy(copy, bytes, size) : memset(copy, 0, size);
}

char *arena_text(struct arena *arena, const char *text, size_t length)
{
	char *copy = arena_copy(arena, NULL, length + 1);

	return copy ? memcpy(copy, text, length) : NULL;
}

void arena_free(struct arena *arena)
{
	while (arena->block) {
		struct arena_block *block = arena->block;

		arena->block = block->previous;
		free(block);
	}
}

static void leave_in_arena(void *item)
{
	(void)item;
}

void arena_free_tree(void *root)
{
	tdestroy(root, leave_in_arena);
}
