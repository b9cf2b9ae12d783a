/* A progress line on standard error, where that is a terminal. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

struct progress {
	uint64_t total; /* bytes; 0 if not known, as for a pipe */
	uint64_t due;   /* when to draw next, in milliseconds */
	bool wanted, drawn;
};

/* For the reading of `fd`. */
void progress_start(struct progress *progress, int fd);
/* Cheap enough to call for each packet. */
void progress_update(struct progress *progress, uint64_t bytes, uint64_t packets);
/* Leaves the line empty. */
void progress_finish(struct progress *progress);
