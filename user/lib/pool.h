/* Many small allocations that are freed together. A zeroed pool is empty. */
#pragma once

#include <stddef.h>

struct pool {
	struct pool_block *block;
};

/* Both give NULL without memory. With `bytes` NULL, the copy is zeroed. */
void *pool_copy(struct pool *pool, const void *bytes, size_t size);
char *pool_text(struct pool *pool, const char *text, size_t length);
void pool_free(struct pool *pool);

/* Frees a tsearch() tree whose items are in a pool. */
void pool_free_tree(void *root);
