#include "replay/progress.h"

#include <inttypes.h>
#include <stdio.h>
#include <sys/stat.h>
#include <time.h>
#include <unistd.h>

enum {
	REDRAW_MS = 100
};

static const char full[] = "##############################";
static const int width = sizeof(full) - 1;

void progress_start(struct progress *progress, int fd)
{
	struct stat file;

	*progress = (struct progress){ .wanted = isatty(STDERR_FILENO) };
	if (!fstat(fd, &file) && S_ISREG(file.st_mode))
		progress->total = file.st_size;
}

static uint64_t now_ms(void)
{
	struct timespec now;

	clock_gettime(CLOCK_MONOTONIC_COARSE, &now);
	return now.tv_sec * 1000 + now.tv_nsec / 1000000;
}

void progress_update(struct progress *progress, uint64_t bytes, uint64_t packets)
{
	char bar[64] = "";

	if (!progress->wanted || now_ms() < progress->due)
		return;
	if (bytes <= progress->total && progress->total)
		snprintf(bar, sizeof(bar), "[%-*.*s] %3d%%  ", width,
			 (int)(bytes * width / progress->total), full,
			 (int)(bytes * 100 / progress->total));
	fprintf(stderr, "\r%s%.1f MB  %" PRIu64 " packets\033[K", bar, bytes / 1e6, packets);
	progress->due = now_ms() + REDRAW_MS;
	progress->drawn = true;
}

void progress_finish(struct progress *progress)
{
	if (progress->drawn)
		fputs("\r\033[K", stderr);
	progress->drawn = false;
}
