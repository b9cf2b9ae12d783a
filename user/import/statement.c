#include "import/statement.h"

#include <string.h>

#include "config/scalar.h"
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

int statement_find(const struct statement *statement, const char *const *keywords)
{
	return scalar_keyword(statement->words[0], keywords);
}

bool statement_is(const struct statement *statement, const char *keyword)
{
	return statement_find(statement, (const char *const[]){ keyword, NULL }) == 0;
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

uint32_t statement_number(struct import *import, const struct statement *statement, uint32_t most)
{
	return import_number(import, statement->place, statement->words[0],
			     statement_value(import, statement), most);
}

void statement_leave_out(struct import *import, const struct statement *statement)
{
	import_note(import, statement->place, NOTE_LEFT_OUT, "%s has no equivalent",
		    QUOTED(statement->words[0]));
}
