#include "cli/doctor/findings.h"

#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "cli/cli.h"

enum {
	TEXT_SIZE = 2048,
	SHOWN_IN_A_ROW = 20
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
	char fix[TEXT_SIZE];
	va_list args;

	va_start(args, format);
	vsnprintf(fix, sizeof(fix), format, args);
	va_end(args);
	json_object_set_new(json_array_get(findings->list, json_array_size(findings->list) - 1),
			    "fix", printable(fix));
}

size_t findings_faults(const struct findings *findings)
{
	return findings->counts[LEVEL_WARNING] + findings->counts[LEVEL_ERROR];
}

static void print_one(const json_t *item, bool coloured)
{
	const char *subject = cli_json_text(item, "subject"), *fix = cli_json_text(item, "fix");
	int level = LEVEL_OK;

	while (level < LEVEL_ERROR && strcmp(level_names[level], cli_json_text(item, "level")))
		level++;
	if (coloured)
		printf("\033[%sm", level_colours[level]);
	printf("%-8s%s%-11s%s%s%s\n", level_names[level], coloured ? "\033[0m" : "",
	       cli_json_text(item, "check"), subject, *subject ? ": " : "",
	       cli_json_text(item, "message"));
	if (*fix)
		printf("%19s%s\n", "fix: ", fix);
}

static bool alike(const json_t *a, const json_t *b)
{
	return !strcmp(cli_json_text(a, "check"), cli_json_text(b, "check")) &&
	       !strcmp(cli_json_text(a, "level"), cli_json_text(b, "level"));
}

void findings_print(const struct findings *findings)
{
	size_t errors = findings->counts[LEVEL_ERROR], warnings = findings->counts[LEVEL_WARNING];
	bool coloured = isatty(STDOUT_FILENO) && !getenv("NO_COLOR");
	size_t i, run = 0;
	json_t *item;

	json_array_foreach(findings->list, i, item) {
		if (++run <= SHOWN_IN_A_ROW)
			print_one(item, coloured);
		if (alike(item, json_array_get(findings->list, i + 1)))
			continue;
		if (run > SHOWN_IN_A_ROW)
			printf("%19sand %zu more; --json lists all\n", "", run - SHOWN_IN_A_ROW);
		run = 0;
	}
	printf("\n%zu error%s, %zu warning%s\n", errors, errors == 1 ? "" : "s", warnings,
	       warnings == 1 ? "" : "s");
}

const char *shell_word(const char *text, char word[SHELL_WORD_SIZE])
{
	static const char plain[] = "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ"
				    "0123456789_-./:@+=";
	char *to = word;

	if (*text && !text[strspn(text, plain)])
		return text;
	*to++ = '\'';
	for (; *text && to < word + SHELL_WORD_SIZE - sizeof("'\\'''"); text++) {
		if (*text == '\'')
			to = stpcpy(to, "'\\'");
		*to++ = *text;
	}
	stpcpy(to, "'");
	return word;
}
