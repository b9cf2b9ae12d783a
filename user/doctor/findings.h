/* What `doctor` has found, in the order of the checks. */
#pragma once

#include <jansson.h>
#include <stdbool.h>
#include <stddef.h>

#include "lib/shell.h"

enum level {
	LEVEL_OK,
	LEVEL_NOTE,    /* a fact to know, or something that could not be checked */
	LEVEL_WARNING, /* harms some traffic, or some set-ups */
	LEVEL_ERROR,   /* traffic is lost */
	LEVEL_COUNT,
};

/* Starts zeroed. */
struct findings {
	json_t *list; /* of {"check", "level", "subject", "message", "fix"} */
	size_t counts[LEVEL_COUNT];
};

void finding(struct findings *findings, enum level level, const char *check, const char *subject,
	     const char *format, ...) __attribute__((format(printf, 5, 6)));

/* Gives the latest finding its remedy: a line for a shell, with any advice as a comment. */
void finding_fix(struct findings *findings, const char *format, ...)
	__attribute__((format(printf, 2, 3)));

/* Warnings and errors so far. */
size_t findings_faults(const struct findings *findings);

void findings_print(const struct findings *findings);
