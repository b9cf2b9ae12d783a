#include "config/list_line.h"

#include <ctype.h>
#include <jansson.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define NO_BREAK_SPACE "\xc2\xa0"

enum {
	WORD_SIZE = 64,
	MAPPED_BITS = 96,
};

static const char no_address[] = "is not an address, a network or a range; write one such as "
				 "192.0.2.0/24, or start the line with #";

static const char *skip_blanks(const char *at)
{
	for (;; at++)
		if (at[0] == NO_BREAK_SPACE[0] && at[1] == NO_BREAK_SPACE[1])
			at++;
		else if (*at != ' ' && *at != '\t' && *at != '"')
			return at;
}

static bool is_end(const char *at)
{
	return !*at || *at == '#' || *at == ';' || (at[0] == '/' && at[1] == '/');
}

/* 010.001.002.003, as DShield and eMule pad them, is decimal. Other leading zeroes may be octal. */
static void unpad(char *word)
{
	char plain[WORD_SIZE], *to = plain;

	if (strcspn(word, "/") != 15 || word[3] != '.' || word[7] != '.' || word[11] != '.')
		return;
	for (const char *part = word; part < word + 16; part += 4) {
		size_t zeroes = part[0] != '0' ? 0 : part[1] != '0' ? 1 : 2;

		to = mempcpy(to, part + zeroes, 4 - zeroes);
	}
	stpcpy(to, word[15] ? word + 16 : "");
	stpcpy(word, plain);
}

/* The characters that an address or a network can have. An overlong run gives "". */
static const char *take_word(const char *at, char word[WORD_SIZE])
{
	size_t length = 0;

	while (isalnum((uint8_t)at[length]) || at[length] == '.' || at[length] == ':' ||
	       at[length] == '[' || at[length] == ']' ||
	       (at[length] == '/' && at[length + 1] != '/'))
		length++;
	memset(word, 0, WORD_SIZE);
	memcpy(word, at, length < WORD_SIZE ? length : 0);
	unpad(word);
	return at + length;
}

static bool apply_mask(struct prefix *prefix, const char *text)
{
	struct address mask;
	int length;

	if (prefix->address.family != AF_INET || prefix->length != 32 ||
	    address_parse(text, &mask) || mask.family != AF_INET)
		return false;
	length = address_mask_length(&mask);
	if (length <= 0)
		return false;
	*prefix = prefix_of(&prefix->address, length);
	return true;
}

/* Also ADDRESS/NETMASK. A server on a dual-stack socket logs IPv4 clients as ::ffff:a.b.c.d. */
static bool parse_network(char *word, struct prefix *out)
{
	char *mask = word;

	if (address_parse_prefix(word, out))
		return !address_parse_prefix(strsep(&mask, "/"), out) && mask &&
		       apply_mask(out, mask);
	if (out->length >= MAPPED_BITS && address_unmap(&out->address))
		out->length -= MAPPED_BITS;
	return true;
}

static bool is_one_address(const struct prefix *prefix)
{
	return prefix->length == 8 * address_size(&prefix->address);
}

/* The widest network that starts at `first` and does not pass `last`. */
static struct prefix widest_from(const struct address *first, const struct address *last)
{
	struct prefix prefix = { *first, 8 * address_size(first) };

	for (; prefix.length; prefix.length--) {
		struct prefix wider = prefix_of(first, prefix.length - 1);
		struct address end = prefix_last(&wider);

		if (!address_equal(&wider.address, first) || address_compare(&end, last) > 0)
			break;
	}
	return prefix;
}

static size_t split_range(struct address next, const struct address *last, struct prefix *out)
{
	for (size_t count = 1;; count++, out++) {
		*out = widest_from(&next, last);
		next = prefix_last(out);
		if (address_equal(&next, last))
			return count;
		address_increment(&next);
	}
}

/* `out` holds the range's first address, and `at` is at its last. */
static size_t read_range(const char **at, struct prefix *out, const char **fault)
{
	char word[WORD_SIZE];
	struct prefix last;

	*at = take_word(skip_blanks(*at), word);
	if (!parse_network(word, &last) || !is_one_address(out) || !is_one_address(&last) ||
	    last.address.family != out->address.family)
		*fault = "is not a range; write two addresses of one family, such as "
			 "192.0.2.10-192.0.2.19";
	else if (address_compare(&out->address, &last.address) > 0)
		*fault = "is a range that runs backwards; swap its ends";
	return *fault ? 0 : split_range(out->address, &last.address, out);
}

/* DShield gives a network as FIRST LAST LENGTH. */
static bool take_last_and_length(const char *last, const char **at, struct prefix *prefix)
{
	char word[WORD_SIZE], *end;
	const char *after = take_word(skip_blanks(*at), word);
	unsigned long length = strtoul(word, &end, 10);
	struct address given, expected;
	struct prefix network;

	if (!*word || *end || length > prefix->length || address_parse(last, &given))
		return false;
	network = prefix_of(&prefix->address, length);
	expected = prefix_last(&network);
	if (!address_equal(&network.address, &prefix->address) || !address_equal(&given, &expected))
		return false;
	*prefix = network;
	*at = after;
	return true;
}

/* Whether "10.0.0.0 8" may mean 10.0.0.0/8. Elsewhere a number is a count of reports, as in IPsum.
 */
static bool may_be_length(const struct prefix *prefix, const char *word)
{
	unsigned long length = strtoul(word, NULL, 10);
	struct prefix network;

	if (!is_one_address(prefix) || length < 8 || length > prefix->length - 8U)
		return false;
	network = prefix_of(&prefix->address, length);
	return address_equal(&network.address, &prefix->address);
}

/* What follows the entry: a comment, a number, or columns behind a comma or a tab. */
static const char *check_rest(const char *rest, const struct prefix *prefix)
{
	const char *at = skip_blanks(rest), *after;
	bool in_columns = *at == ',' || memchr(rest, '\t', at - rest);
	char word[WORD_SIZE];
	struct prefix second;

	at = skip_blanks(at + (*at == ','));
	if (is_end(at))
		return NULL;
	after = skip_blanks(take_word(at, word));
	if (*word == '/' ||
	    (*word && !word[strspn(word, "0123456789")] && may_be_length(prefix, word)))
		return "has its prefix length apart; write ADDRESS/LENGTH";
	if (at != rest && *word && !word[strspn(word, "0123456789")] && is_end(after))
		return NULL;
	if (parse_network(word, &second))
		return "has a second address; write one a line, or a range as FIRST-LAST";
	if (at == rest)
		return no_address;
	return in_columns ? NULL : "has more than an address; put # before a remark";
}

static size_t read_entry(const char *at, struct prefix *out, const char **fault)
{
	char word[WORD_SIZE];
	const char *next;
	size_t count = 1;

	at = take_word(at, word);
	if (!parse_network(word, out)) {
		*fault = no_address;
		return 0;
	}
	next = skip_blanks(at);
	if (*next == '-') {
		at = next + 1;
		count = read_range(&at, out, fault);
	} else if (is_one_address(out) && isxdigit((uint8_t)*next)) {
		next = take_word(next, word);
		if (take_last_and_length(word, &next, out) || apply_mask(out, word))
			at = next;
	}
	*fault = *fault ?: check_rest(at, out);
	return count;
}

/* Spamhaus has an object a line, and one that describes the list at its end. */
static size_t read_json(const char *line, struct prefix *out, const char **fault)
{
	json_t *object = json_loads(line, 0, NULL);
	const char *network = json_string_value(json_object_get(object, "cidr"));
	const char *type = json_string_value(json_object_get(object, "type"));
	size_t count = network ? read_entry(network, out, fault) : 0;

	if (!network && (!type || strcmp(type, "metadata")))
		*fault = "is not a JSON object on one line with a \"cidr\" member; convert the "
			 "list to a network a line";
	json_decref(object);
	return count;
}

/* `ipset save` has "add SET ENTRY" and then options. */
static size_t read_ipset(const char *at, struct prefix *out, const char **fault)
{
	char entry[2 * WORD_SIZE];

	if (sscanf(at, "add %*s %127s", entry) != 1 || strchr(entry, ',') ||
	    strstr(at, " nomatch")) {
		*fault = "is an ipset entry with a port, a second part or nomatch; write the "
			 "network alone";
		return 0;
	}
	return read_entry(entry, out, fault);
}

static bool starts(const char *text, const char *start)
{
	return !strncmp(text, start, strlen(start));
}

/* PeerGuardian has NAME:FIRST-LAST. Returns the range, or NULL. */
static const char *named_range(const char *line)
{
	const char *range = strrchr(line, ':');

	if (!range || !strchr(range, '-') || range[1 + strspn(range + 1, "0123456789.- \t")])
		return NULL;
	return skip_blanks(range + 1);
}

size_t list_line_parse(const char *line, struct prefix *out, const char **fault)
{
	const char *at = skip_blanks(line);
	size_t count;

	*fault = NULL;
	if (is_end(at) || starts(at, "create ") || starts(at, "Start\tEnd\t"))
		return 0;
	if (*at == '{')
		return read_json(at, out, fault);
	if (starts(at, "add "))
		return read_ipset(at, out, fault);
	count = read_entry(at, out, fault);
	if (*fault != no_address || !named_range(at))
		return count;
	*fault = NULL;
	return read_entry(named_range(at), out, fault);
}
