/* The text that `fleet publish` stores. A file that holds only `services` is stored whole, with its
 * comments, in UTF-8. Of any other, the rest is left out, since it may hold the hash key. */
#pragma once

#include <stddef.h>

#include "lib/error.h"

/* Validates the file. The caller frees `text`. */
int services_file_read(const char *path, char **text, size_t *size, struct error *err);
