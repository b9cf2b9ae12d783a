/* The daemon: one event loop that keeps the data plane matching the desired state. */
#pragma once

#include "lib/error.h"

struct daemon_options {
	const char *config_path, *run_dir, *pin_dir;
};

/* Returns after SIGTERM or SIGINT, or when it cannot start. Forwarding goes on either way. */
int daemon_run(const struct daemon_options *options, struct error *err);
