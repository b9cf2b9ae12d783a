/* Many small allocations that are freed together. A zeroed arena is empty. */
#pragma once

#include <stddef.h>

struct arena {
	struct arena_block *block;
};

/* Both give NULL without memory. With `bytes` NULL, the copy is zeroed. */
void *arena_copy(struct arena *arena, const void *bytes, size_t size);
char *arena_text(struct arena *arena, const char *text, size_t length);
void arena_free(struct arena *arena);

/* Frees a tsearch() tree whose items are in an arena. */
void arena_free_tree(void *root);
