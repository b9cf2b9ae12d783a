/* Text files as people save them, turned into one form: UTF-8 with LF line ends and no byte-order
 * mark. Whatever is not a printable character, a tab or a line end becomes TEXT_UNREADABLE, so a
 * legacy code page is harmless in a comment and is never guessed at in a value. */
#pragma once

#include <stddef.h>

#include "lib/error.h"

#define TEXT_UNREADABLE "\xef\xbf\xbd"

enum {
	TEXT_MAX_SIZE = 32 << 20,
	TEXT_QUOTE_SIZE = 160,
};

/* Both give a string that the caller frees. The path "-" is standard input. */
int text_load(const char *path, char **out, struct error *err);
int text_decode(const char *name, const void *bytes, size_t size, char **out, struct error *err);
/* For a file that another names, so that a pipe or a device cannot hold up the reader. `most` is a
 * whole number of MiB. */
int text_load_regular(const char *path, size_t most, char **out, struct error *err);

/* For messages: in quotes, as valid UTF-8 on one line, with invisible characters spelt out, and
 * cut short if long. Returns `quoted`. */
const char *text_quote(const char *text, char quoted[TEXT_QUOTE_SIZE]);
#define QUOTED(text) text_quote(text, (char[TEXT_QUOTE_SIZE]){ 0 })

static inline const char *plural(size_t count)
{
	return count == 1 ? "" : "s";
}
