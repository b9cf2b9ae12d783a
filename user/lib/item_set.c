/* Linear probing in a table that is at most half full. Removal rebuilds the table in place, so it
 * needs no tombstones and cannot fail. */
#include "lib/item_set.h"

#include <stdlib.h>
#include <string.h>
#include <xxhash.h>

/* The slot that holds `key`, or the free one where it belongs. */
static uint32_t *slot_of(const struct item_set *set, const void *key)
{
	size_t mask = 2 * set->capacity - 1, at = XXH3_64bits(key, set->key_size) & mask;

	while (set->slots[at] && memcmp(set->items[set->slots[at] - 1], key, set->key_size))
		at = (at + 1) & mask;
	return &set->slots[at];
}

static void rebuild_slots(struct item_set *set)
{
	memset(set->slots, 0, 2 * set->capacity * sizeof(*set->slots));
	for (size_t i = 0; i < set->count; i++)
		*slot_of(set, set->items[i]) = i + 1;
}

static bool grow(struct item_set *set)
{
	size_t capacity = set->capacity ? 2 * set->capacity : 16;
	void **items = reallocarray(set->items, capacity, sizeof(*items));
	uint32_t *slots;

	if (!items)
		return false;
	set->items = items;
	slots = reallocarray(set->slots, 2 * capacity, sizeof(*slots));
	if (!slots)
		return false;
	set->slots = slots;
	set->capacity = capacity;
	rebuild_slots(set);
	return true;
}

void *item_set_find(const struct item_set *set, const void *key)
{
	uint32_t slot = set->count ? *slot_of(set, key) : 0;

	return slot ? set->items[slot - 1] : NULL;
}

void *item_set_obtain(struct item_set *set, const void *key, size_t size)
{
	void *item = item_set_find(set, key);

	if (item)
		return item;
	if (set->count == set->capacity && !grow(set))
		return NULL;
	item = calloc(1, size);
	if (!item)
		return NULL;
	memcpy(item, key, set->key_size);
	set->items[set->count++] = item;
	*slot_of(set, key) = set->count;
	return item;
}

void item_set_retain(struct item_set *set, bool (*keep)(void *item, void *context), void *context)
{
	size_t kept = 0;

	for (size_t i = 0; i < set->count; i++)
		if (keep(set->items[i], context))
			set->items[kept++] = set->items[i];
	if (kept == set->count)
		return;
	set->count = kept;
	rebuild_slots(set);
}

void item_set_clear(struct item_set *set, void (*release)(void *item))
{
	for (size_t i = 0; i < set->count; i++)
		release(set->items[i]);
	free(set->items);
	free(set->slots);
	*set = (struct item_set){ .key_size = set->key_size };
}

static int compare_keys(const void *a, const void *b, void *key_size)
{
	return memcmp(*(void *const *)a, *(void *const *)b, *(size_t *)key_size);
}

void item_set_sort(struct item_set *set)
{
	if (!set->count)
		return;
	qsort_r(set->items, set->count, sizeof(*set->items), compare_keys, &set->key_size);
	rebuild_slots(set);
}

size_t item_set_lower_bound(const struct item_set *set, const void *key)
{
	size_t low = 0, high = set->count;

	while (low < high) {
		size_t middle = low + (high - low) / 2;

		if (memcmp(set->items[middle], key, set->key_size) < 0)
			low = middle + 1;
		else
			high = middle;
	}
	return low;
}
