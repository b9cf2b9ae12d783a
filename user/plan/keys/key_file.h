/* Reads keys, one a line, from a file or a stream of any length in constant memory. A line may end
 * in LF, CRLF or CR, and an empty one is no key. UTF-16 with a byte order mark is read as its
 * UTF-8; all other bytes are taken as they are. */
#pragma once

#include <stddef.h>

#include "lib/error.h"

enum {
	KEY_MAX_SIZE = 65536
};

typedef void key_visitor(void *context, const char *key, size_t size);

/* The path "-" is standard input. Flushes stdout before each wait for input, so that a program at
 * the other end of two pipes gets each answer at once. */
int key_file_read(const char *path, key_visitor *visit, void *context, struct error *err);
