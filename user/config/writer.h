/* Keys and values as lines of YAML. A function with a `standard` writes nothing for that value, and
 * one for a list writes nothing for an empty one. */
#pragma once

#include <stdio.h>

#include "config/config.h"

struct writer {
	FILE *to;
	int indent;
	bool starts_item; /* the next key is the first of a list's entry */
};

/* For the spelling of an address, which needs quotes only for its colons. */
void put_spelling(FILE *to, const char *text);
void put_key(struct writer *w, const char *key);
void write_raw(struct writer *w, const char *key, const char *value);
void write_text(struct writer *w, const char *key, const char *text, const char *standard);
void write_number(struct writer *w, const char *key, uint32_t value, uint32_t standard);
void write_duration(struct writer *w, const char *key, uint32_t value, uint32_t standard);
void write_switch(struct writer *w, const char *key, bool on);
/* The first word of every enum is its default. */
void write_keyword(struct writer *w, const char *key, const char *const *words, int value);
struct writer open_section(struct writer *w, const char *key, int indent);
void write_addresses(struct writer *w, const char *key, const struct address *addresses,
		     size_t count);
void write_prefixes(struct writer *w, const char *key, const struct prefix *prefixes, size_t count);
void write_ranges(struct writer *w, const char *key, const struct config_range *ranges,
		  size_t count);
/* `texts` are `count` arrays of `size` bytes. */
void write_texts(struct writer *w, const char *key, const void *texts, size_t count, size_t size);
