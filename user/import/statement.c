#include "import/statement.h"

#include <ctype.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "lib/text.h"

#define SPACES " \t"

enum {
	MAX_WORDS = 256
};

/* A brace inside a word, as in a password or an undefined ${NAME}, is part of it. */
static size_t word_length(const char *word)
{
	size_t length = 0;

	for (;;) {
		length += strcspn(word + length, SPACES "{}");
		if (!word[length] || strchr(SPACES, word[length]))
			return length;
		if (word[length] == '{' && word[length - 1] == '$')
			length += strcspn(word + length, SPACES "}");
		else if (strchr(SPACES "{}", word[length + 1]))
			return length;
		length += word[length] && !strchr(SPACES, word[length]);
	}
}

static const char *take_word(struct import *import, const char **at)
{
	bool quoted = **at == '"';
	const char *word = *at + quoted;
	size_t length = quoted ? strcspn(word, "\"") : word_length(word);

	*at = word + length + (quoted && word[length]);
	return import_text(import, word, length);
}

/* A misplaced brace must not hide a server inside a block that is left out as a whole. */
static void check_depth(struct statement_builder *b, const struct statement *statement)
{
	const struct statement *parent = b->depth ? b->last[b->depth - 1] : NULL;

	if (parent && statement_is(statement, "virtual_server"))
		import_fail(b->import, statement->place,
			    "virtual_server is inside the block of %s, opened on line %u; add the "
			    "missing \"}\"",
			    QUOTED(parent->words[0]), parent->place.line);
	if (statement_is(statement, "real_server") &&
	    !(parent && statement_is(parent, "virtual_server")))
		import_fail(b->import, statement->place,
			    "real_server is not directly inside a virtual_server; check the braces "
			    "above it");
}

static void add_statement(struct statement_builder *b, struct place place, const char **at)
{
	struct statement *statement = import_allocate(b->import, sizeof(*statement)), **link;
	const char *words[MAX_WORDS], **kept;
	size_t count = 0;

	for (; !strchr("{}", **at) && count < MAX_WORDS; *at += strspn(*at, SPACES))
		words[count++] = take_word(b->import, at);
	if (!strchr("{}", **at))
		import_fail(b->import, place, "the line has more words than the limit of %d",
			    MAX_WORDS);
	kept = import_allocate(b->import, (count + 1) * sizeof(*kept));
	if (!statement || !kept)
		return;
	*statement = (struct statement){ place, memcpy(kept, words, count * sizeof(*kept)),
					 .count = count };
	check_depth(b, statement);
	if (b->last[b->depth])
		link = &b->last[b->depth]->next;
	else
		link = b->depth ? &b->last[b->depth - 1]->block : &b->first;
	b->last[b->depth] = *link = statement;
}

static void open_block(struct statement_builder *b, struct place place)
{
	struct statement *owner = b->last[b->depth];

	if (!owner || owner->has_block) {
		import_fail(b->import, place, "\"{\" follows no keyword; remove it");
	} else if (b->depth == STATEMENT_MAX_DEPTH) {
		import_fail(b->import, place,
			    "blocks nest deeper than the limit of %d; look for a missing \"}\"",
			    STATEMENT_MAX_DEPTH);
	} else {
		owner->has_block = true;
		b->last[++b->depth] = NULL;
	}
}

static void close_block(struct statement_builder *b, struct place place)
{
	if (b->depth)
		b->depth--;
	else
		import_note(b->import, place, NOTE_LEFT_OUT,
			    "\"}\" closes no block; check the braces above it");
}

void statement_add_line(struct statement_builder *b, struct place place, const char *line)
{
	while (*(line += strspn(line, SPACES)) && !b->import->code) {
		if (!strchr("{}", *line))
			add_statement(b, place, &line);
		else if (*line++ == '{')
			open_block(b, place);
		else
			close_block(b, place);
	}
}

void statement_finish(struct statement_builder *b)
{
	if (b->depth)
		import_fail(b->import, b->last[b->depth - 1]->place,
			    "the block of %s is never closed; add the missing \"}\"",
			    QUOTED(b->last[b->depth - 1]->words[0]));
}

int statement_find_word(const char *word, const char *const *words)
{
	for (int i = 0; word && words[i]; i++)
		if (!strcmp(word, words[i]))
			return i;
	return -1;
}

int statement_find(const struct statement *statement, const char *const *keywords)
{
	return statement_find_word(statement->words[0], keywords);
}

bool statement_is(const struct statement *statement, const char *keyword)
{
	return !strcmp(statement->words[0], keyword);
}

const char *statement_value(struct import *import, const struct statement *statement)
{
	if (statement->count < 2)
		import_fail(import, statement->place, "%s has no value; add one",
			    QUOTED(statement->words[0]));
	if (statement->count > 2)
		import_note(import, statement->place, NOTE_LEFT_OUT,
			    "%s and what follows it: %s takes one value, and a keyword needs its "
			    "own line",
			    QUOTED(statement->words[2]), statement->words[0]);
	return statement->words[1] ?: "";
}

void statement_ignore(struct import *import, const struct statement *statement, const char *word,
		      const char *fault)
{
	import_note(import, statement->place, NOTE_LEFT_OUT, "%s %s, so keepalived ignores this %s",
		    QUOTED(word), fault, statement->has_block ? "block" : "line");
}

uint32_t statement_number(struct import *import, const struct statement *statement, uint32_t least,
			  uint32_t most, uint32_t standard)
{
	const char *text = statement_value(import, statement);
	char *end, fault[64];
	long long value = strtoll(text, &end, 10);

	if (end == text || value < least || value > most) {
		snprintf(fault, sizeof(fault), "is not a number in %u..%u", least, most);
		statement_ignore(import, statement, text, fault);
		return standard;
	}
	if (*end)
		import_note(import, statement->place, NOTE_CHANGED,
			    "%s %s has more than digits, and is read as %lld", statement->words[0],
			    QUOTED(text), value);
	return value;
}

bool statement_port(struct import *import, const struct statement *statement, size_t at,
		    uint16_t *port)
{
	const char *text = at < statement->count ? statement->words[at] : "0";
	char *end;
	long number = strtol(text, &end, 10);

	if (end == text || *end || number < 0 || number > UINT16_MAX) {
		statement_ignore(import, statement, text, "is not a port in 0..65535");
		return false;
	}
	if (statement->count > at + 1)
		import_note(import, statement->place, NOTE_LEFT_OUT,
			    "%s and what follows it, since keepalived reads nothing after the port",
			    QUOTED(statement->words[at + 1]));
	*port = number;
	return true;
}

bool statement_endpoint(struct import *import, const struct statement *statement,
			struct endpoint *out)
{
	const char *text = statement->words[1] ?: "";

	*out = (struct endpoint){ 0 };
	if (!address_parse(text, &out->address))
		return statement_port(import, statement, 2, &out->port);
	statement_ignore(import, statement, text, "is not an IP address");
	return false;
}

/* Its keywords are in lower case, but for those of checkers and of SSL. */
static bool has_wrong_case(const char *word)
{
	const char *last = strrchr(word, '_') ?: word;
	bool is_upper = !strcasecmp(last, "_check") || !strcasecmp(last, "_get") ||
			!strcasecmp(word, "ssl");

	if (!strcmp(word, "include_check"))
		return false;
	for (; *word; word++)
		if (is_upper ? islower((uint8_t)*word) : isupper((uint8_t)*word))
			return true;
	return false;
}

void statement_leave_out(struct import *import, const struct statement *statement)
{
	if (has_wrong_case(statement->words[0]))
		statement_ignore(import, statement, statement->words[0],
				 "is no keyword in this letter case");
	else
		import_note(import, statement->place, NOTE_LEFT_OUT, "%s has no equivalent",
			    QUOTED(statement->words[0]));
}
