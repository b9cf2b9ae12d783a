/* Files of addresses and networks, one a line, as people write them and as public block lists come.
 */
#pragma once

#include "lib/error.h"
#include "lib/prefix_list.h"

enum {
	LIST_FILE_MAX_SIZE = 128 << 20,
};

/* Both give a new list, or a message that starts with NAME:LINE. `text` comes from lib/text.h, and
 * is changed. */
int list_file_load(const char *path, struct prefix_list **out, struct error *err);
int list_file_parse(const char *name, char *text, struct prefix_list **out, struct error *err);
