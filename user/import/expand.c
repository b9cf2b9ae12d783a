/* What keepalived does to lines before it parses them: comments, include, @ID conditions,
 * $NAME=VALUE parameters, and ~SEQ and ~LST loops. Every step draws on one budget and has a bounded
 * depth, so that a file which includes or expands itself is refused quickly. */
#include <ctype.h>
#include <glob.h>
#include <search.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>

#include "config/scalar.h"
#include "import/statement.h"
#include "lib/text.h"

#define SPACES " \t"

enum {
	MAX_NESTING = 32,
	MAX_EXPANDED = 64 << 20, /* bytes */
	STEP_COST = 16,          /* what any line counts as, beside its length */
	FILE_COST = 4096,
	MAX_LOOP_WORDS = 1024,
	MAX_ROUNDS = 100000,
};

struct parameter {
	const char *name, *value;
	size_t length; /* of the name */
};

struct expander {
	struct import *import;
	const struct import_options *options;
	struct statement_builder builder;
	void *parameters;
	size_t spent, nesting;
	uint32_t order;
};

static void expand_text(struct expander *e, struct place place, const char *text, bool is_file);

static bool spend(struct expander *e, struct place place, size_t bytes)
{
	e->spent += bytes;
	if (e->spent > MAX_EXPANDED)
		import_fail(
			e->import, place,
			"includes, parameters and loops expand to more than the limit of %d MiB",
			MAX_EXPANDED >> 20);
	return !e->import->code;
}

static size_t name_length(const char *text)
{
	size_t length = 0;

	while (isalnum((uint8_t)text[length]) || text[length] == '_')
		length++;
	return length;
}

static int compare_parameters(const void *left, const void *right)
{
	const struct parameter *a = left, *b = right;

	return a->length != b->length ? (a->length < b->length ? -1 : 1)
				      : memcmp(a->name, b->name, a->length);
}

/* `name` lasts as long as the import; `value` as long as it may be used. */
static void define(struct expander *e, const char *name, const char *value)
{
	struct parameter *parameter = import_allocate(e->import, sizeof(*parameter)), **entry;

	if (!parameter)
		return;
	*parameter = (struct parameter){ name, value, name_length(name) };
	entry = import_need(e->import, tsearch(parameter, &e->parameters, compare_parameters));
	if (entry)
		(*entry)->value = value;
}

/* The value of the $NAME or ${NAME} at `at`, or NULL. Sets `end` to what follows it. */
static const char *look_up(struct expander *e, const char *at, const char **end)
{
	bool braced = at[1] == '{';
	struct parameter key = { .name = at + 1 + braced }, **entry;

	key.length = name_length(key.name);
	*end = key.name + key.length;
	if (braced ? **end != '}' : !strchr(SPACES, **end))
		return NULL;
	*end += braced;
	entry = tfind(&key, &e->parameters, compare_parameters);
	return entry ? (*entry)->value : NULL;
}

/* A copy of `line` with each known parameter replaced once; NULL if it has none. */
static char *substitute(struct expander *e, struct place place, const char *line)
{
	const char *copied = line, *end, *value;
	char *result = NULL;
	FILE *to = NULL;
	size_t size;

	for (const char *at = strchr(line, '$'); at; at = strchr(end, '$')) {
		value = look_up(e, at, &end);
		if (!value)
			continue;
		to = to ?: import_need(e->import, open_memstream(&result, &size));
		if (!to || !spend(e, place, strlen(value)))
			break;
		fprintf(to, "%.*s%s", (int)(at - copied), copied, value);
		copied = end;
	}
	if (!to)
		return NULL;
	fputs(copied, to);
	fclose(to);
	return import_need(e->import, result);
}

static void include_file(struct expander *e, struct place place, const char *path)
{
	const char *name = import_text(e->import, path, strlen(path));
	struct stat status;
	struct error why;
	char *text;

	if (!stat(path, &status) && !S_ISREG(status.st_mode)) {
		import_note(e->import, place, NOTE_LEFT_OUT, "included %s is not a file",
			    QUOTED(path));
	} else if (text_load(path, &text, &why)) {
		import_fail(e->import, place, "cannot include %s", why.text);
	} else {
		if (spend(e, place, FILE_COST))
			expand_text(e, (struct place){ .file = name }, text, true);
		free(text);
	}
}

/* The folder of a file, with its final slash. */
static int folder_length(const char *file)
{
	return basename(file) - file;
}

/* A pattern is relative to the folder of the file that holds it, whose name is no pattern. */
static char *full_pattern(struct import *import, const char *file, const char *pattern)
{
	char *full = import_allocate(import, 2 * strlen(file) + strlen(pattern) + 3), *to = full;

	if (!full)
		return NULL;
	if (*pattern != '/' && !folder_length(file) && !strcmp(pattern, "-"))
		to = stpcpy(to, "./");
	for (int i = 0; *pattern != '/' && i < folder_length(file); i++) {
		if (strchr("*?[]{}\\", file[i]))
			*to++ = '\\';
		*to++ = file[i];
	}
	stpcpy(to, pattern);
	return full;
}

static void include(struct expander *e, struct place place, char *pattern)
{
	glob_t found = { 0 };
	const char *full;

	if (*pattern == '"')
		*strchrnul(++pattern, '"') = '\0';
	if (e->options->no_includes || !*pattern || strlen(pattern) > FILE_COST)
		import_fail(e->import, place, "cannot include %s", QUOTED(pattern));
	full = full_pattern(e->import, place.file, pattern);
	if (!full || !spend(e, place, FILE_COST))
		return;
	if (!glob(full, GLOB_BRACE, NULL, &found))
		for (size_t i = 0; i < found.gl_pathc && !e->import->code; i++)
			include_file(e, place, found.gl_pathv[i]);
	else if (strpbrk(pattern, "*?[{"))
		import_note(e->import, place, NOTE_LEFT_OUT, "include %s matches no readable file",
			    QUOTED(full));
	else
		import_fail(e->import, place,
			    "included file %s cannot be found; copy it there, or remove the line",
			    QUOTED(full));
	globfree(&found);
}

static void repeat_sequence(struct expander *e, struct place place, char **words, size_t count,
			    bool hexadecimal, const char *body)
{
	long numbers[3] = { 0 }, first, step, last;
	char *end, *value = import_allocate(e->import, 24);
	bool valid = count >= 2 && count <= 4;

	for (size_t i = 1; valid && i < count; i++) {
		numbers[i - 1] = strtol(words[i], &end, 0);
		valid = !*end && numbers[i - 1] >= INT32_MIN && numbers[i - 1] <= INT32_MAX;
	}
	if (!valid || (count == 4 && !numbers[1])) {
		import_fail(e->import, place, "write the loop as ~SEQ(NAME, FIRST, STEP, LAST)");
		return;
	}
	last = numbers[count - 2];
	first = count > 2 ? numbers[0] : last < 0 ? -1 : 1;
	step = count > 3 ? numbers[1] : last < first ? -1 : 1;
	if ((last - first) / step >= MAX_ROUNDS)
		import_fail(e->import, place, "the loop has more rounds than the limit of %d",
			    MAX_ROUNDS);
	define(e, words[0], value);
	for (long n = first; !e->import->code && (step > 0 ? n <= last : n >= last); n += step) {
		sprintf(value, hexadecimal ? "%lx" : "%ld", n);
		expand_text(e, place, body, false);
	}
}

/* The first `names` words are parameters, and the rest their values, round after round. */
static void repeat_list(struct expander *e, struct place place, char **words, size_t count,
			size_t names, const char *body)
{
	if (count <= names || count % names)
		import_fail(e->import, place, "write the loop as ~LST(NAME, VALUE, VALUE...)");
	for (size_t i = names; i < count && !e->import->code; i++) {
		define(e, words[i % names], words[i]);
		if (i % names == names - 1)
			expand_text(e, place, body, false);
	}
}

static void repeat(struct expander *e, struct place place, const char *line)
{
	const char *open = strchr(line, '('), *close = strchr(open, ')');
	char *words[MAX_LOOP_WORDS], *rest = NULL, *list = NULL, *word;
	size_t count = 0, names = 1;

	if (close)
		list = import_text(e->import, open + 1, close - open - 1);
	if (list && list[strspn(list, SPACES)] == '{')
		for (const char *at = list; *at && *at != '}'; at++)
			names += *at == ',';
	while (list && (word = strtok_r(count ? NULL : list, SPACES ",{}", &rest)) &&
	       count++ < MAX_LOOP_WORDS)
		words[count - 1] = word;
	if (!count || count > MAX_LOOP_WORDS)
		import_fail(e->import, place, "the loop needs 2 to %d values in parentheses",
			    MAX_LOOP_WORDS);
	else if (line[1] == 'L')
		repeat_list(e, place, words, count, names, close + 1);
	else
		repeat_sequence(e, place, words, count, line[4] == 'x', close + 1);
}

/* What follows a line's condition, or NULL if the condition does not hold. */
static char *pass_condition(struct expander *e, struct place place, char *line)
{
	const char *wanted = e->options->config_id;
	bool negated = line[1] == '^';
	char *rest = line + 1 + negated, *id = strsep(&rest, SPACES);

	if (!wanted && negated)
		import_note(e->import, place, NOTE_CHANGED,
			    "the line is read, though it is not for %s; name the director with "
			    "--config-id",
			    QUOTED(id));
	if ((wanted && !strcmp(id, wanted)) != negated)
		return rest ? rest + strspn(rest, SPACES) : NULL;
	if (!wanted)
		import_note(e->import, place, NOTE_LEFT_OUT,
			    "the line is only for %s; name that with --config-id to read it",
			    QUOTED(id));
	return NULL;
}

static bool starts_with(const char *text, const char *start)
{
	return !strncmp(text, start, strlen(start));
}

/* include, or one of its stricter forms: includer, includem, includew, includeb, includea. */
static bool is_include(const char *line)
{
	size_t length = strcspn(line, SPACES);

	return starts_with(line, "include") &&
	       (length == 7 || (length == 8 && strchr("rmwba", line[7])));
}

static bool is_definition(const char *line)
{
	return *line == '$' && name_length(line + 1) && line[1 + name_length(line + 1)] == '=';
}

static void expand_line(struct expander *e, struct place place, char *line)
{
	char *replaced;

	while (line && *line == '@')
		line = pass_condition(e, place, line);
	if (!line)
		return;
	if (is_definition(line)) {
		line = import_text(e->import, line, strlen(line));
		if (line)
			define(e, line + 1, strchr(line, '=') + 1);
	} else if (starts_with(line, "~SEQ(") || starts_with(line, "~SEQx(") ||
		   starts_with(line, "~LST(")) {
		repeat(e, place, line);
	} else if ((replaced = substitute(e, place, line))) {
		expand_text(e, place, replaced, false);
		free(replaced);
	} else if (is_include(line)) {
		line += strcspn(line, SPACES);
		include(e, place, line + strspn(line, SPACES));
	} else {
		statement_add_line(&e->builder, place, line);
	}
}

/* Copies the line at `*text` without its comment and outer spaces, and returns the copy's end. */
static char *copy_line(const char **text, char *to, bool has_comments)
{
	const char *at = *text + strspn(*text, SPACES), *end = strchrnul(at, '\n');
	char *start = to;

	for (bool quoted = false; at < end && (quoted || !has_comments || !strchr("#!", *at));
	     at++) {
		quoted ^= *at == '"';
		*to++ = *at;
	}
	while (to > start && strchr(SPACES, to[-1]))
		to--;
	*to = '\0';
	*text = end + (*end != '\0');
	return to;
}

static void expand_lines(struct expander *e, struct place place, const char *text, bool is_file,
			 char *line)
{
	for (uint32_t number = 1; *text && !e->import->code; number++) {
		char *end = copy_line(&text, line, is_file);

		if (is_file)
			place = (struct place){ place.file, number, ++e->order };
		/* A definition goes on while its lines end in a backslash. */
		for (; strchr("$@", *line) && end > line && end[-1] == '\\'; number++) {
			end[-1] = '\n';
			end = copy_line(&text, end, is_file);
		}
		if (*line && spend(e, place, STEP_COST))
			expand_line(e, place, line);
	}
}

/* The lines of a file have their own places; those of an expansion have the place of its use. */
static void expand_text(struct expander *e, struct place place, const char *text, bool is_file)
{
	size_t length = strlen(text);
	char *line = NULL;

	place.line = place.line ?: 1;
	if (++e->nesting > MAX_NESTING)
		import_fail(e->import, place,
			    "includes, parameters and loops nest deeper than the limit of %d; look "
			    "for one that refers to itself",
			    MAX_NESTING);
	if (spend(e, place, length + STEP_COST))
		line = import_need(e->import, malloc(length + 1));
	if (line)
		expand_lines(e, place, text, is_file, line);
	free(line);
	e->nesting--;
}

const struct statement *statement_read(struct import *import, const char *name, const char *text,
				       const struct import_options *options)
{
	struct expander e = { import, options, .builder = { .import = import } };

	define(&e, "_HASH", "#");
	define(&e, "_BANG", "!");
	define(&e, "_PWD", ".");
	if (options->config_id)
		define(&e, "_INSTANCE", options->config_id);
	expand_text(&e, (struct place){ .file = name }, text, true);
	statement_finish(&e.builder);
	pool_free_tree(e.parameters);
	return import->code ? NULL : e.builder.first;
}
