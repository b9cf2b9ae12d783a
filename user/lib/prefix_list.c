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

static struct prefix_list *make(const struct prefix *some, size_t some_count,
				const struct prefix *more, size_t more_count)
{
	size_t count = some_count + more_count;
	struct prefix_list *list = calloc(1, sizeof(*list) + count * sizeof(*list->items));

	if (!list)
		return NULL;
	for (size_t i = 0; i < count; i++)
		list->items[i] = i < some_count ? some[i] : more[i - some_count];
	qsort(list->items, count, sizeof(*list->items), compare_prefixes);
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
