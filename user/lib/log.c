#include "lib/log.h"

#include <stdarg.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/param.h>
#include <sys/stat.h>
#include <time.h>
#include <unistd.h>

#include "lib/clock.h"
#include "lib/escape.h"

enum {
	LINE_SIZE = 2048,
	STAMP_SIZE = 48,
	RECENT_LINES = 16,
	MOST_REPEATS = 10, /* of one line in a period */
	PERIOD_SECONDS = 10,
};

struct recent_line {
	char text[LINE_SIZE];
	int level;
	unsigned long count; /* 0: unused */
	int64_t first;
};

static struct recent_line recent[RECENT_LINES];
static bool as_json;

/* JOURNAL_STREAM is inherited, so it counts only while it names our own stderr. */
static bool stderr_is_journal(void)
{
	const char *stream = getenv("JOURNAL_STREAM");
	struct stat file;
	char ours[48];

	if (!stream || fstat(STDERR_FILENO, &file))
		return false;
	snprintf(ours, sizeof(ours), "%lu:%lu", (unsigned long)file.st_dev,
		 (unsigned long)file.st_ino);
	return strcmp(stream, ours) == 0;
}

static const char *stamp_now(char stamp[STAMP_SIZE])
{
	struct timespec now;
	struct tm utc;
	size_t used;

	clock_gettime(CLOCK_REALTIME, &now);
	used = strftime(stamp, STAMP_SIZE, "%FT%T", gmtime_r(&now.tv_sec, &utc));
	snprintf(stamp + used, STAMP_SIZE - used, ".%03ldZ", now.tv_nsec / 1000000);
	return stamp;
}

static const char *level_name(int level)
{
	static const char *const names[] = { "error", "warning", "notice", "info" };

	return names[MIN(MAX(level, LOG_ERR), LOG_INFO) - LOG_ERR];
}

/* In one write, so that the lines of processes that share a log do not mix. */
static void print_json(int level, const char *text)
{
	char stamp[STAMP_SIZE], *line = NULL;
	size_t size = 0;
	FILE *out = open_memstream(&line, &size);

	if (!out)
		return;
	if (stderr_is_journal())
		fprintf(out, "<%d>", level);
	fprintf(out, "{\"time\": \"%s\", \"level\": \"%s\", \"message\": ", stamp_now(stamp),
		level_name(level));
	escape_json(out, text, strlen(text));
	fputs("}\n", out);
	if (!fclose(out))
		fwrite(line, 1, size, stderr);
	free(line);
}

static void print(int level, const char *text)
{
	char stamp[STAMP_SIZE];

	if (as_json)
		print_json(level, text);
	else if (stderr_is_journal())
		fprintf(stderr, "<%d>%s\n", level, text);
	else if (level <= LOG_WARNING)
		fprintf(stderr, "%s %s: %s\n", stamp_now(stamp), level_name(level), text);
	else
		fprintf(stderr, "%s %s\n", stamp_now(stamp), text);
}

void log_use_json(void)
{
	as_json = true;
}

static void retire(struct recent_line *line)
{
	char text[LINE_SIZE + 64];

	if (line->count > MOST_REPEATS) {
		snprintf(text, sizeof(text), "%lu more times: %s", line->count - MOST_REPEATS,
			 line->text);
		print(line->level, text);
	}
	line->count = 0;
}

void log_flush_repeats(void)
{
	for (struct recent_line *line = recent; line < recent + RECENT_LINES; line++)
		if (line->count && clock_now_ms() - line->first >= PERIOD_SECONDS * 1000L)
			retire(line);
}

/* A new line takes the place of the one that has come least often. */
static bool is_worn_out(int level, const char *text)
{
	struct recent_line *rarest = recent;

	log_flush_repeats();
	for (struct recent_line *line = recent; line < recent + RECENT_LINES; line++) {
		if (line->count && !strcmp(line->text, text))
			return ++line->count > MOST_REPEATS;
		if (line->count < rarest->count)
			rarest = line;
	}
	retire(rarest);
	memcpy(rarest->text, text, strlen(text) + 1);
	rarest->level = level;
	rarest->count = 1;
	rarest->first = clock_now_ms();
	return false;
}

void log_event(int level, const char *format, ...)
{
	char text[LINE_SIZE];
	va_list args;

	va_start(args, format);
	vsnprintf(text, sizeof(text), format, args);
	va_end(args);
	for (char *c = text; *c; c++)
		if ((unsigned char)*c < ' ' || *c == 0x7f)
			*c = '?';
	if (level > LOG_WARNING || !is_worn_out(level, text))
		print(level, text);
}
