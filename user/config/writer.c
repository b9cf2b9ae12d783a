#include "config/writer.h"

#include <ctype.h>
#include <string.h>

#include "config/scalar.h"

/* Whether every YAML reader takes `text` for a string without quotes. */
static bool is_plain(const char *text)
{
	static const char *const special[] = { "null", "true", "false", "yes", "no",
					       "on",   "off",  "y",     "n",   NULL };

	if (!isalpha((uint8_t)*text) && *text != '/')
		return false;
	for (const char *at = text; *at; at++)
		if (!isalnum((uint8_t)*at) && !strchr("-_./", *at))
			return false;
	return scalar_keyword(text, special) < 0;
}

/* The character at `at` if it would not come back from a file unescaped, with its length. */
static uint32_t needs_escape(const uint8_t *at, size_t *length)
{
	uint32_t code;

	*length = 1;
	if (*at < ' ' || *at == 0x7f)
		return *at;
	if (*at == 0xc2 && at[1] && at[1] <= 0xa0) {
		*length = 2;
		return at[1];
	}
	if ((*at & 0xf0) != 0xe0 || !at[1] || !at[2])
		return 0;
	*length = 3;
	code = (at[0] & 0xf) << 12 | (at[1] & 0x3f) << 6 | (at[2] & 0x3f);
	return (code >= 0x2000 && code < 0x2070) || code == 0xfeff || code >= 0xfffe ? code : 0;
}

static void put_text(FILE *to, const char *text)
{
	size_t length;

	if (is_plain(text)) {
		fputs(text, to);
		return;
	}
	fputc('"', to);
	for (const uint8_t *at = (const uint8_t *)text; *at; at += length) {
		uint32_t code = needs_escape(at, &length);

		if (code)
			fprintf(to, "\\u%04x", code);
		else
			fprintf(to, "%s%.*s", strchr("\"\\", *at) ? "\\" : "", (int)length, at);
	}
	fputc('"', to);
}

void put_spelling(FILE *to, const char *text)
{
	fprintf(to, strchr(text, ':') ? "\"%s\"" : "%s", text);
}

static void put_address(FILE *to, const struct address *address)
{
	put_spelling(to, ADDRESS_TEXT(address));
}

void put_key(struct writer *w, const char *key)
{
	if (w->starts_item)
		fprintf(w->to, "%*s- %s:", w->indent - 2, "", key);
	else
		fprintf(w->to, "%*s%s:", w->indent, "", key);
	w->starts_item = false;
}

void write_raw(struct writer *w, const char *key, const char *value)
{
	put_key(w, key);
	fprintf(w->to, " %s\n", value);
}

void write_text(struct writer *w, const char *key, const char *text, const char *standard)
{
	if (!strcmp(text, standard))
		return;
	put_key(w, key);
	fputc(' ', w->to);
	put_text(w->to, text);
	fputc('\n', w->to);
}

void write_number(struct writer *w, const char *key, uint32_t value, uint32_t standard)
{
	if (value == standard)
		return;
	put_key(w, key);
	fprintf(w->to, " %u\n", value);
}

void write_duration(struct writer *w, const char *key, uint32_t value, uint32_t standard)
{
	if (value != standard)
		write_raw(w, key, DURATION_TEXT(value));
}

void write_switch(struct writer *w, const char *key, bool on)
{
	if (on)
		write_raw(w, key, "true");
}

void write_keyword(struct writer *w, const char *key, const char *const *words, int value)
{
	if (value)
		write_raw(w, key, words[value]);
}

struct writer open_section(struct writer *w, const char *key, int indent)
{
	put_key(w, key);
	fputc('\n', w->to);
	return (struct writer){ .to = w->to, .indent = w->indent + indent };
}

/* What stands before item `index` of a list on one line, or at `count`, after the last. */
static void put_separator(struct writer *w, const char *key, size_t index, size_t count)
{
	if (index == count) {
		fputs(count > 1 ? "]\n" : count ? "\n" : "", w->to);
	} else if (index) {
		fputs(", ", w->to);
	} else {
		put_key(w, key);
		fputs(count > 1 ? " [" : " ", w->to);
	}
}

void write_addresses(struct writer *w, const char *key, const struct address *addresses,
		     size_t count)
{
	for (size_t i = 0; i < count; i++) {
		put_separator(w, key, i, count);
		put_address(w->to, &addresses[i]);
	}
	put_separator(w, key, count, count);
}

void write_prefixes(struct writer *w, const char *key, const struct prefix *prefixes, size_t count)
{
	for (size_t i = 0; i < count; i++) {
		const struct address *address = &prefixes[i].address;

		put_separator(w, key, i, count);
		if (prefixes[i].length == 8 * address_size(address))
			put_address(w->to, address);
		else
			put_spelling(w->to, PREFIX_TEXT(&prefixes[i]));
	}
	put_separator(w, key, count, count);
}

void write_ranges(struct writer *w, const char *key, const struct config_range *ranges,
		  size_t count)
{
	for (size_t i = 0; i < count; i++) {
		put_separator(w, key, i, count);
		if (!ranges[i].first)
			fputs("any", w->to);
		else if (ranges[i].first == ranges[i].last)
			fprintf(w->to, "%u", ranges[i].first);
		else
			fprintf(w->to, "%u-%u", ranges[i].first, ranges[i].last);
	}
	put_separator(w, key, count, count);
}

void write_texts(struct writer *w, const char *key, const void *texts, size_t count, size_t size)
{
	if (!count)
		return;
	put_key(w, key);
	for (size_t i = 0; i < count; i++) {
		fputs(i ? ", " : " [", w->to);
		put_text(w->to, (const char *)texts + i * size);
	}
	fputs("]\n", w->to);
}
