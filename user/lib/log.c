#include "lib/log.h"

#include <stdarg.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <time.h>
#include <unistd.h>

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

static void print_stamped(int level, const char *text)
{
	const char *label = level <= LOG_ERR ? "error: " : level == LOG_WARNING ? "warning: " : "";
	struct timespec now;
	char stamp[32];
	struct tm utc;

	clock_gettime(CLOCK_REALTIME, &now);
	strftime(stamp, sizeof(stamp), "%FT%T", gmtime_r(&now.tv_sec, &utc));
	fprintf(stderr, "%s.%03ldZ %s%s\n", stamp, now.tv_nsec / 1000000, label, text);
}

void log_event(int level, const char *format, ...)
{
	char text[2048];
	va_list args;

	va_start(args, format);
	vsnprintf(text, sizeof(text), format, args);
	va_end(args);
	for (char *c = text; *c; c++)
		if ((unsigned char)*c < ' ' || *c == 0x7f)
			*c = '?';
	if (stderr_is_journal())
		fprintf(stderr, "<%d>%s\n", level, text);
	else
		print_stamped(level, text);
}
