#include "config/syntax.h"

#include <errno.h>
#include <stdbool.h>
#include <string.h>

#include "config/document.h"
#include "config/scalar.h"
#include "lib/text.h"

static const char *next_line(const char *line)
{
	const char *end = strchrnul(line, '\n');

	return *end ? end + 1 : end;
}

/* libyaml compares each directive with all before it. */
int syntax_limit_directives(const char *name, const char *text, struct error *err)
{
	size_t number = 1, directives = 0;

	for (const char *line = text; *line; line = next_line(line), number++)
		if (*line == '%' && ++directives > DOCUMENT_MAX_DIRECTIVES)
			return error_set(err, -EINVAL,
					 "%s:%zu:1: more YAML directives than the limit of %d",
					 name, number, DOCUMENT_MAX_DIRECTIVES);
	return 0;
}

static void copy_line(const char *text, size_t index, char *line, size_t size)
{
	while (index--)
		text = next_line(text);
	snprintf(line, size, "%.*s", (int)strcspn(text, "\n"), text);
}

bool syntax_is_secret(const char *key)
{
	static const char *const secrets[] = { "key", "hash_key", NULL };

	return scalar_keyword(key, secrets) >= 0;
}

/* The line as a message may show it: cut where a secret may start. */
static const char *quote_line(char *line, char quoted[TEXT_QUOTE_SIZE])
{
	char *at = line;

	while ((at = strcasestr(at, "key")) && !strchr(":\"' ", at[3]))
		at++;
	if (at && at[3])
		at[4] = '\0';
	return text_quote(line, quoted);
}
#define QUOTED_LINE(line) quote_line(line, (char[TEXT_QUOTE_SIZE]){ 0 })

static const char *remedy(const char *line, const yaml_parser_t *parser)
{
	const char *context = parser->context ?: "";

	if (strstr(context, "quoted scalar"))
		return "close the quotes, and write a backslash inside double quotes as \\\\";
	if (strstr(line, "]:"))
		return "put an IPv6 address with a port in quotes";
	if (!strncmp(line, "```", 3))
		return "remove the line, which is a code fence of Markdown";
	if (!strncmp(line, "<<<<<<<", 7) || !strncmp(line, "=======", 7))
		return "resolve the merge conflict";
	if (strstr(context, "flow"))
		return "check the commas and the closing bracket";
	return "check the indentation and the space after each \":\" and \"-\", and put text with "
	       "special characters in quotes";
}

/* libyaml notices an open quote or a missing colon only further on. */
static yaml_mark_t place_of_fault(const char *text, const yaml_parser_t *parser)
{
	char line[2];

	if (!parser->context)
		return parser->problem_mark;
	copy_line(text, parser->problem_mark.line, line, sizeof(line));
	if (!*line || strstr(parser->context, "simple key") ||
	    strstr(parser->problem, "end of stream"))
		return parser->context_mark;
	return parser->problem_mark;
}

int syntax_explain(const char *name, const char *text, const yaml_parser_t *parser,
		   struct error *err)
{
	char line[2 * TEXT_QUOTE_SIZE], begun[64] = "";
	yaml_mark_t mark;
	const char *tab, *advice;

	if (!parser->problem)
		return -ENOMEM;
	copy_line(text, parser->problem_mark.line, line, sizeof(line));
	tab = memchr(line, '\t', strspn(line, " \t-"));
	if (tab && !parser->flow_level)
		return error_set(err, -EINVAL, "%s:%zu:%td: a tab indents %s; YAML needs spaces",
				 name, parser->problem_mark.line + 1, tab - line + 1,
				 QUOTED_LINE(line));
	mark = place_of_fault(text, parser);
	copy_line(text, mark.line, line, sizeof(line));
	advice = remedy(line, parser);
	if (parser->context && parser->context_mark.line != mark.line)
		snprintf(begun, sizeof(begun), ", in what starts on line %zu",
			 parser->context_mark.line + 1);
	return error_set(err, -EINVAL, "%s:%zu:%zu: %s is not valid YAML (%s%s); %s", name,
			 mark.line + 1, mark.column + 1, QUOTED_LINE(line + strspn(line, " ")),
			 parser->problem, begun, advice);
}
