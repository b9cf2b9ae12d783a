/* Waits for a draining backend to empty, and says on standard error what it waits for. */
#pragma once

#include "cli/cli.h"

struct drain_terms {
	const char *service, *backend;
	int64_t quiet_ms;
	bool until_closed;
	int64_t timeout_ms; /* 0: none */
	const char *timeout_text;
};

/* Returns the exit status. */
int drain_wait(const struct cli_args *args, const struct drain_terms *terms);
/* A backend's "drain" in `status`, in words: "22 open connections". Returns `text`. */
const char *drain_describe(const json_t *outlook, char text[160]);
#define DRAIN_TEXT(outlook) drain_describe(outlook, (char[160]){ 0 })
