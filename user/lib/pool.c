#include "lib/pool.h"

#include <search.h>
#include <stdalign.h>
#include <stdlib.h>
#include <string.h>
#include <sys/param.h>

enum {
	BLOCK_SIZE = 64 << 10
};

struct pool_block {
	struct pool_block *previous;
	size_t used;
	char bytes[];
};

void *pool_copy(struct pool *pool, const void *bytes, size_t size)
{
	struct pool_block *block = pool->block;
	void *copy;

	if (!block || block->used + size > BLOCK_SIZE) {
		block = malloc(sizeof(*block) + MAX(size, BLOCK_SIZE));
		if (!block)
			return NULL;
		block->previous = pool->block;
		block->used = 0;
		pool->block = block;
	}
	copy = block->bytes + block->used;
	block->used += roundup(size, alignof(void *));
	return bytes ? memcpy(copy, bytes, size) : memset(copy, 0, size);
}

char *pool_text(struct pool *pool, const char *text, size_t length)
{
	char *copy = pool_copy(pool, NULL, length + 1);

	return copy ? memcpy(copy, text, length) : NULL;
}

void pool_free(struct pool *pool)
{
	while (pool->block) {
		struct pool_block *block = pool->block;

		pool->block = block->previous;
		free(block);
	}
}

static void leave_in_arena(void *item)
{
	(void)item;
}

void pool_free_tree(void *root)
{
	tdestroy(root, leave_in_arena);
}
