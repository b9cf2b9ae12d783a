/* A set of pointers to items that begin with their key, a fixed number of bytes. The set never owns
 * an item. `items` is dense, and may be read directly. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

/* An empty set is all zero but for `key_size`. */
struct item_set {
	size_t key_size;
	void **items;
	size_t count, capacity;
	uint32_t *slots; /* 2 * capacity of them: an index into `items` plus one, or 0 */
};

void *item_set_find(const struct item_set *set, const void *key);
/* The item with this key. A new one is `size` zeroed bytes from malloc, but for its key, and is the
 * caller's to free. NULL without memory. */
void *item_set_obtain(struct item_set *set, const void *key, size_t size);

/* Drops the items for which `keep` returns false; it may free those. Keeps the order. */
void item_set_retain(struct item_set *set, bool (*keep)(void *item, void *context), void *context);
/* Calls `release` on every item, and leaves an empty set. */
void item_set_clear(struct item_set *set, void (*release)(void *item));

/* Orders `items` by the bytes of their keys. */
void item_set_sort(struct item_set *set);
/* In a sorted set, the index of the first item whose key is not below `key`. */
size_t item_set_lower_bound(const struct item_set *set, const void *key);
