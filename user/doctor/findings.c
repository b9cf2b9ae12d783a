#include "doctor/findings.h"

#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "lib/json_field.h"

enum {
	TEXT_SIZE = 2048,
	MOST_ALIKE = 20
};

static const char *const level_names[] = { "ok", "note", "warning", "error" };
static const char *const level_colours[] = { "32", "36", "33", "1;31" };

/* Names of devices and files are any bytes; the result is one line of UTF-8. */
static json_t *printable(char *text)
{
	json_t *string;

	for (char *c = text; *c; c++)
		if ((unsigned char)*c < ' ' || *c == 0x7f)
			*c = ' ';
	string = json_string(text);
	for (char *c = text; !string && *c; c++)
		if (*c & 0x80)
			*c = '?';
	return string ?: json_string(text);
}

void finding(struct findings *findings, enum level level, const char *check, const char *subject,
	     const char *format, ...)
{
	char about[TEXT_SIZE], message[TEXT_SIZE];
	va_list args;

	va_start(args, format);
	vsnprintf(message, sizeof(message), format, args);
	va_end(args);
	snprintf(about, sizeof(about), "%s", subject);
	if (!findings->list)
		findings->list = json_array();
	json_array_append_new(findings->list,
			      json_pack("{ss ss so so sn}", "check", check, "level",
					level_names[level], "subject", printable(about), "message",
					printable(message), "fix"));
	findings->counts[level]++;
}

void finding_fix(struct findings *findings, const char *format, ...)
{
	va_list args;
	char *fix;
	int size;

	va_start(args, format);
	size = vasprintf(&fix, format, args);
	va_end(args);
	if (size < 0)
		return;
	json_object_set_new(json_array_get(findings->list, json_array_size(findings->list) - 1),
			    "fix", printable(fix));
	free(fix);
}

size_t findings_faults(const struct findings *findings)
{
	return findings->counts[LEVEL_WARNING] + findings->counts[LEVEL_ERROR];
}

static void print_one(const json_t *item, bool coloured)
{
	const char *subject = json_field_text(item, "subject"), *fix = json_field_text(item, "fix");
	int level = LEVEL_OK;

	while (level < LEVEL_ERROR && strcmp(level_names[level], json_field_text(item, "level")))
		level++;
	if (coloured)
		printf("\033[%sm", level_colours[level]);
	printf("%-8s%s%-11s%s%s%s\n", level_names[level], coloured ? "\033[0m" : "",
	       json_field_text(item, "check"), subject, *subject ? ": " : "",
	       json_field_text(item, "message"));
	if (*fix)
		printf("%19s%s\n", "fix: ", fix);
}

/* Counts the finding among those of its check and level, and returns how many that makes. */
static json_int_t tally(json_t *counts, const json_t *item)
{
	json_int_t count;
	char kind[64];

	snprintf(kind, sizeof(kind), "%s (%s)", json_field_text(item, "check"),
		 json_field_text(item, "level"));
	count = json_field_number(counts, kind) + 1;
	json_object_set_new(counts, kind, json_integer(count));
	return count;
}

void findings_print(const struct findings *findings)
{
	size_t errors = findings->counts[LEVEL_ERROR], warnings = findings->counts[LEVEL_WARNING];
	bool coloured = isatty(STDOUT_FILENO) && !getenv("NO_COLOR");
	json_t *counts = json_object(), *item;
	const char *kind;
	size_t i;

	json_array_foreach(findings->list, i, item)
		if (tally(counts, item) <= MOST_ALIKE)
			print_one(item, coloured);
	json_object_foreach(counts, kind, item)
		if (json_integer_value(item) > MOST_ALIKE)
			printf("%19sand %lld more of %s; --json lists all\n", "",
			       json_integer_value(item) - MOST_ALIKE, kind);
	json_decref(counts);
	printf("\n%zu error%s, %zu warning%s\n", errors, errors == 1 ? "" : "s", warnings,
	       warnings == 1 ? "" : "s");
}
