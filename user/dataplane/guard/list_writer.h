/* A prefix list as the XDP program searches it; include/guard_layout.h has the form. */
#pragma once

#include "dataplane/parts.h"
#include "lib/prefix_list.h"

/* The most room that this many prefixes of the two families take, as one list. */
size_t guard_list_size(size_t ipv4_count, size_t ipv6_count);
/* Gives the offset of one family's share, kept or new; 0 if that is empty, or after a failure. */
uint32_t guard_list_write(struct parts *parts, const struct prefix_list *list, bool ipv6);
