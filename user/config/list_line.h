/* One line of a list file. docs/configuration.md has the spellings. A line that could mean two
 * things is refused, since a wrong guess would admit or shut out clients without a word. */
#pragma once

#include "lib/address.h"

enum {
	LIST_LINE_MAX_PREFIXES = 256 /* a range of IPv6 addresses can take 254 */
};

/* Returns how many prefixes it wrote. For a bad line it sets `fault`, to follow the line in a
 * message. */
size_t list_line_parse(const char *line, struct prefix *out, const char **fault);
