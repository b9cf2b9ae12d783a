#include "config/scalar.h"

#include <ctype.h>
#include <stdio.h>
#include <string.h>
#include <sys/param.h>

#define SATURATED (INT64_C(1) << 36)
#define EN_DASH "\xe2\x80\x93"

static const struct unit {
	const char *name;
	uint32_t milliseconds;
} units[] = { { "d", 86400000 }, { "h", 3600000 }, { "m", 60000 }, { "s", 1000 },
	      { "ms", 1 },       { "min", 60000 }, { "sec", 1000 } };

static const char *skip_spaces(const char *text)
{
	return text + strspn(text, " ");
}

static bool take_digits(const char **text, int64_t *out)
{
	const char *at = *text;

	if (!isdigit((uint8_t)*at))
		return false;
	for (*out = 0; isdigit((uint8_t)*at) || (*at == '_' && isdigit((uint8_t)at[1])); at++)
		if (*at != '_')
			*out = MIN(*out * 10 + (*at - '0'), SATURATED);
	*text = at;
	return true;
}

bool scalar_number(const char *text, int64_t *out)
{
	bool negative = *text == '-';

	text += negative || *text == '+';
	if (!take_digits(&text, out))
		return false;
	if (negative)
		*out = -*out;
	/* Not ".000", which in much of the world means a thousand. */
	return !*text || !strcmp(text, ".0") || !strcmp(text, ".00");
}

static const struct unit *take_unit(const char **text)
{
	size_t length = 0;

	while (isalpha((uint8_t)(*text)[length]))
		length++;
	for (size_t i = 0; i < sizeof(units) / sizeof(*units); i++)
		if (strlen(units[i].name) == length && !strncasecmp(*text, units[i].name, length)) {
			*text += length;
			return &units[i];
		}
	return NULL;
}

static bool take_duration_part(const char **text, int64_t *out)
{
	int64_t whole, fraction = 0, scale = 1;
	const struct unit *unit;

	if (!take_digits(text, &whole))
		return false;
	if (**text == '.')
		for (++*text; isdigit((uint8_t) * *text) && scale < 1000000000;
		     ++*text, scale *= 10)
			fraction = fraction * 10 + (**text - '0');
	*text = skip_spaces(*text);
	unit = take_unit(text);
	if (!unit || fraction * unit->milliseconds % scale)
		return false;
	*out = whole * unit->milliseconds + fraction * unit->milliseconds / scale;
	return true;
}

bool scalar_duration(const char *text, int64_t *out)
{
	int64_t part;

	if (scalar_number(text, out))
		return *out == 0;
	*out = 0;
	do {
		if (!take_duration_part(&text, &part))
			return false;
		*out = MIN(*out + part, SATURATED);
		text = skip_spaces(text);
	} while (*text);
	return true;
}

bool scalar_range(const char *text, int64_t *first, int64_t *last)
{
	if (scalar_number(text, first)) {
		*last = *first;
		return true;
	}
	if (!take_digits(&text, first))
		return false;
	text = skip_spaces(text);
	if (!strncmp(text, EN_DASH, strlen(EN_DASH)))
		text += strlen(EN_DASH);
	else if (*text++ != '-')
		return false;
	text = skip_spaces(text);
	return take_digits(&text, last) && !*text;
}

size_t scalar_hex(const char *text, uint8_t *bytes, size_t most)
{
	static const char digits[] = "0123456789abcdef";
	size_t size = 0;

	if (!strncasecmp(text, "0x", 2))
		text += 2;
	for (; *text; text += 2) {
		if (size && strchr(":-.", *text))
			text++;
		if (size == most || !isxdigit((uint8_t)text[0]) || !isxdigit((uint8_t)text[1]))
			return 0;
		bytes[size++] = (strchr(digits, tolower(text[0])) - digits) << 4 |
				(strchr(digits, tolower(text[1])) - digits);
	}
	return size;
}

static char fold(char c)
{
	if (c == '-' || c == ' ')
		return '_';
	return c >= 'A' && c <= 'Z' ? c - 'A' + 'a' : c;
}

int scalar_keyword(const char *text, const char *const *words)
{
	for (int i = 0; words[i]; i++) {
		size_t at = 0;

		while (text[at] && fold(text[at]) == words[i][at])
			at++;
		if (!text[at] && !words[i][at])
			return i;
	}
	return -1;
}

enum {
	LONGEST_WORD = 31
};

/* Insertions, deletions, replacements and swaps of neighbours. */
static size_t edit_distance(const char *text, const char *word)
{
	size_t rows = strnlen(text, LONGEST_WORD), columns = strnlen(word, LONGEST_WORD);
	uint8_t cost[LONGEST_WORD + 1][LONGEST_WORD + 1];

	for (size_t i = 0; i <= rows; i++)
		for (size_t j = 0; j <= columns; j++) {
			size_t best = i + j;

			if (i && j) {
				best = cost[i - 1][j - 1] + (fold(text[i - 1]) != word[j - 1]);
				best = MIN(best, MIN(cost[i - 1][j], cost[i][j - 1]) + 1U);
			}
			if (i > 1 && j > 1 && fold(text[i - 1]) == word[j - 2] &&
			    fold(text[i - 2]) == word[j - 1])
				best = MIN(best, cost[i - 2][j - 2] + 1U);
			cost[i][j] = best;
		}
	return cost[rows][columns];
}

const char *scalar_misspelt(const char *text, const char *const *words)
{
	size_t least = strlen(text) < 5 ? 2 : 3;
	const char *nearest = NULL;

	for (; *words; words++) {
		size_t distance = edit_distance(text, *words);

		if (distance < least) {
			least = distance;
			nearest = *words;
		}
	}
	return nearest;
}

const char *scalar_nearest(const char *text, const char *const *words)
{
	const char *nearest = scalar_misspelt(text, words);

	for (; !nearest && strlen(text) >= 4 && *words; words++)
		if (strcasestr(*words, text) || strcasestr(text, *words))
			nearest = *words;
	return nearest;
}

const char *scalar_format_duration(uint32_t milliseconds, char text[DURATION_TEXT_SIZE])
{
	const struct unit *unit = units;

	while (milliseconds % unit->milliseconds)
		unit++;
	snprintf(text, DURATION_TEXT_SIZE, "%u%s", milliseconds / unit->milliseconds,
		 milliseconds ? unit->name : "s");
	return text;
}
