#include "lib/prefix_list.h"

#include <stdlib.h>
#include <string.h>
#include <xxhash.h>

enum {
	FEW = 24, /* to sort by insertion */
	BYTE_VALUES = 256,
};

static uint8_t byte_of(const struct prefix *prefix, size_t index)
{
	return ((const uint8_t *)prefix)[index];
}

static void sort_few(struct prefix *items, size_t count)
{
	for (size_t i = 1; i < count; i++) {
		struct prefix item = items[i];
		size_t at = i;

		for (; at && memcmp(&items[at - 1], &item, sizeof(item)) > 0; at--)
			items[at] = items[at - 1];
		items[at] = item;
	}
}

/* Groups the items by one byte, in place, and gives each group's end. */
static void group_by_byte(struct prefix *items, size_t count, size_t index,
			  size_t ends[BYTE_VALUES])
{
	size_t next[BYTE_VALUES];

	for (size_t i = 0; i < count; i++)
		ends[byte_of(&items[i], index)]++;
	for (size_t value = 0, start = 0; value < BYTE_VALUES; value++) {
		next[value] = start;
		start = ends[value] += start;
	}
	for (size_t value = 0; value < BYTE_VALUES; value++)
		while (next[value] < ends[value]) {
			struct prefix item = items[next[value]];
			size_t home = next[byte_of(&item, index)]++;

			if (byte_of(&item, index) == value)
				continue;
			items[next[value]] = items[home];
			items[home] = item;
		}
}

/* By bytes from `index` on: by family, address and length, so that a prefix comes just before those
 * that it holds. A radix sort, since with qsort() a large list would spend most of a reload here.
 */
static void sort(struct prefix *items, size_t count, size_t index)
{
	size_t ends[BYTE_VALUES] = { 0 };

	group_by_byte(items, count, index, ends);
	for (size_t value = 0, start = 0; index + 1 < sizeof(*items) && value < BYTE_VALUES;
	     start = ends[value++])
		if (ends[value] - start > FEW)
			sort(items + start, ends[value] - start, index + 1);
		else
			sort_few(items + start, ends[value] - start);
}

static void drop_nested(struct prefix_list *list, size_t count)
{
	for (size_t i = 0; i < count; i++) {
		if (list->count &&
		    prefix_contains(&list->items[list->count - 1], &list->items[i].address))
			continue;
		list->ipv4_count += list->items[i].address.family == AF_INET;
		list->items[list->count++] = list->items[i];
	}
}

static struct prefix_list *make(const struct prefix *some, size_t some_count,
				const struct prefix *more, size_t more_count)
{
	size_t count = some_count + more_count;
	struct prefix_list *list = calloc(1, sizeof(*list) + count * sizeof(*list->items));

	if (!list)
		return NULL;
	for (size_t i = 0; i < count; i++)
		list->items[i] = i < some_count ? some[i] : more[i - some_count];
	sort(list->items, count, 0);
	drop_nested(list, count);
	list->digest = XXH64(list->items, list->count * sizeof(*list->items), 0) ?: 1;
	return prefix_list_share(list);
}

struct prefix_list *prefix_list_new(const struct prefix *prefixes, size_t count)
{
	return make(prefixes, count, NULL, 0);
}

struct prefix_list *prefix_list_join(const struct prefix_list *a, const struct prefix_list *b)
{
	return make(a->items, a->count, b->items, b->count);
}

struct prefix_list *prefix_list_share(struct prefix_list *list)
{
	if (list)
		atomic_fetch_add(&list->references, 1);
	return list;
}

void prefix_list_release(struct prefix_list *list)
{
	if (list && atomic_fetch_sub(&list->references, 1) == 1)
		free(list);
}

static int compare_to_prefix(const void *address, const void *item)
{
	const struct prefix *prefix = item;

	return prefix_contains(prefix, address) ? 0 : address_compare(address, &prefix->address);
}

const struct prefix *prefix_list_find(const struct prefix_list *list, const struct address *address)
{
	if (!list)
		return NULL;
	return bsearch(address, list->items, list->count, sizeof(*list->items), compare_to_prefix);
}
