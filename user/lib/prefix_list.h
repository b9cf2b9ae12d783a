/* A set of addresses, as prefixes. A list never changes once it is made, so its users share it by
 * counting references, from any thread. */
#pragma once

#include <stdatomic.h>

#include "lib/address.h"

struct prefix_list {
	atomic_uint references;
	uint64_t digest; /* of `items`, and never 0: equal lists have equal digests */
	size_t count;
	size_t ipv4_count;     /* these come first */
	struct prefix items[]; /* in order of address, and none lies within another */
};

/* From prefixes without host bits, in any order, that may repeat and overlap. The new list has one
 * reference. NULL without memory. */
struct prefix_list *prefix_list_new(const struct prefix *prefixes, size_t count);
struct prefix_list *prefix_list_join(const struct prefix_list *a, const struct prefix_list *b);

/* All three accept NULL. */
struct prefix_list *prefix_list_share(struct prefix_list *list);
void prefix_list_release(struct prefix_list *list);
/* The prefix that holds the address, or NULL. */
const struct prefix *prefix_list_find(const struct prefix_list *list,
				      const struct address *address);
