#include "lib/prefix_list.h"

#include <stdlib.h>
#include <string.h>
#include <xxhash.h>

/* By family, address and length, so a prefix comes just before those that it holds. */
static int compare_prefixes(const void *a, const void *b)
{
	return memcmp(a, b, sizeof(struct prefix));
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

struct prefix_list *prefix_list_new(const struct prefix *prefixes, size_t count)
{
	struct prefix_list *list = calloc(1, sizeof(*list) + count * sizeof(*prefixes));

	if (!list)
		return NULL;
	if (count)
		memcpy(list->items, prefixes, count * sizeof(*prefixes));
	qsort(list->items, count, sizeof(*prefixes), compare_prefixes);
	drop_nested(list, count);
	list->digest = XXH64(list->items, list->count * sizeof(*prefixes), 0) ?: 1;
	return prefix_list_share(list);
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
