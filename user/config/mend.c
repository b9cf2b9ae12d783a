#include "config/mend.h"

#include <ctype.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "config/scalar.h"

#define NO_BREAK_SPACE "\xc2\xa0"
/* Two of U+FDD0, which Unicode keeps for a program's inner use. */
#define HIDDEN_COLONS "\xef\xb7\x90\xef\xb7\x90"

/* Editors leave tabs on lines that hold nothing, or only a comment. */
static void untab_idle_lines(char *text)
{
	for (char *line = text; line; line = strchr(line, '\n')) {
		size_t indent;

		line += *line == '\n';
		indent = strspn(line, " \t");
		if (strchr("#\n", line[indent]))
			memset(line, ' ', indent);
	}
}

/* The value of the \uXXXX at `at`, or 0. */
static uint32_t escaped_unit(const char *at)
{
	char digits[5] = "";
	uint8_t bytes[2];

	if (strncmp(at, "\\u", 2))
		return 0;
	memcpy(digits, at + 2, strnlen(at + 2, 4));
	return scalar_hex(digits, bytes, 2) == 2 ? bytes[0] << 8 | bytes[1] : 0;
}

/* JSON writes a character past U+FFFF as two escapes, and YAML as one. */
static char *copy_escape(const char **at, char *to)
{
	uint32_t high = escaped_unit(*at), low = high >> 10 == 0x36 ? escaped_unit(*at + 6) : 0;

	if (low >> 10 == 0x37) {
		*at += 12;
		return to +
		       sprintf(to, "\\U%08x", 0x10000 + ((high & 0x3ff) << 10 | (low & 0x3ff)));
	}
	*to++ = *(*at)++;
	if (**at && **at != '\n')
		*to++ = *(*at)++;
	return to;
}

/* Text copied from a web page has no-break spaces; only those in quotes are meant. */
static void mend_characters(char *text)
{
	char *to = text, quote = '\0';

	for (const char *at = text; *at;) {
		if (quote == '"' && *at == '\\') {
			to = copy_escape(&at, to);
		} else if (!quote && !strncmp(at, NO_BREAK_SPACE, strlen(NO_BREAK_SPACE))) {
			at += strlen(NO_BREAK_SPACE);
			*to++ = ' ';
		} else {
			if (*at == quote || *at == '\n')
				quote = '\0';
			else if (!quote && strchr("\"'", *at) &&
				 (to == text || !isalnum((uint8_t)to[-1])))
				quote = *at;
			*to++ = *at++;
		}
	}
	*to = '\0';
}

/* libyaml takes the colon that starts [::1] or ends 2001:db8:: for that of a key. */
static char *hide_double_colons(const char *text)
{
	size_t count = 0;
	char *copy, *to;

	for (const char *at = text; (at = strstr(at, "::")); at += 2)
		count++;
	to = copy = malloc(strlen(text) + count * strlen(HIDDEN_COLONS) + 1);
	if (!copy)
		return NULL;
	for (const char *at; (at = strstr(text, "::")); text = at + 2)
		to = stpcpy(mempcpy(to, text, at - text), HIDDEN_COLONS);
	stpcpy(to, text);
	return copy;
}

char *mend_yaml(char *text)
{
	if (strstr(text, NO_BREAK_SPACE) || strstr(text, "\\u"))
		mend_characters(text);
	if (strchr(text, '\t'))
		untab_idle_lines(text);
	return hide_double_colons(text);
}

void mend_restore(char *value)
{
	char *to = strchr(value, HIDDEN_COLONS[0]);

	for (const char *at = to; at;) {
		if (!strncmp(at, HIDDEN_COLONS, strlen(HIDDEN_COLONS))) {
			at += strlen(HIDDEN_COLONS);
			to = mempcpy(to, "::", 2);
		} else if (!(*to++ = *at++)) {
			return;
		}
	}
}
