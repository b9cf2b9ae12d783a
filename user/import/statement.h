/* keepalived's syntax: a statement is the words of a line, and may have a block in braces. */
#pragma once

#include "import/import.h"

enum {
	STATEMENT_MAX_DEPTH = 16
};

struct statement {
	struct place place;
	const char **words; /* at least one, then NULL */
	size_t count;
	struct statement *block, *next;
	bool has_block;
};

/* Zero but for `import` at first. The tree is in the import's pool. */
struct statement_builder {
	struct import *import;
	struct statement *first;
	struct statement *last[STATEMENT_MAX_DEPTH + 1]; /* at each depth */
	size_t depth;
};

/* `line` has no comment, and nothing left to expand. */
void statement_add_line(struct statement_builder *builder, struct place place, const char *line);
void statement_finish(struct statement_builder *builder);

/* The statements of a file, with includes, conditions, parameters and loops worked out. */
const struct statement *statement_read(struct import *import, const char *name, const char *text,
				       const struct import_options *options);

/* Whether the first word is `keyword`, or its index in `keywords` (or -1). Letter case counts, as
 * it does for keepalived. */
bool statement_is(const struct statement *statement, const char *keyword);
int statement_find(const struct statement *statement, const char *const *keywords);
int statement_find_word(const char *word, const char *const *words);

/* The one word after the keyword. Fails if there is none, and notes any further ones. */
const char *statement_value(struct import *import, const struct statement *statement);
/* The value's leading digits, with a note about what follows them. Where they are missing or out of
 * range, keepalived ignores the line: that is noted, and the result is `standard`. */
uint32_t statement_number(struct import *import, const struct statement *statement, uint32_t least,
			  uint32_t most, uint32_t standard);
/* The port that is word `at`, or else 0, with a note about further words. False, after a note, if
 * it is no port. */
bool statement_port(struct import *import, const struct statement *statement, size_t at,
		    uint16_t *port);
/* The same for the address before it too. */
bool statement_endpoint(struct import *import, const struct statement *statement,
			struct endpoint *out);

/* Notes that keepalived ignores the statement because of `word`, which `fault` follows. */
void statement_ignore(struct import *import, const struct statement *statement, const char *word,
		      const char *fault);
/* Notes that a statement has no equivalent. Shows only its keyword, as values may be secrets. */
void statement_leave_out(struct import *import, const struct statement *statement);
