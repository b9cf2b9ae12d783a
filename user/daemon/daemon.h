/* The daemon is one event loop that keeps the data plane matching the desired state: the file, then
 * what etcd adds, then the runtime changes. Whatever else it does is a part, a row of hooks
 * (part.h). What it reports comes from one snapshot (snapshot.h), and what it can be asked stands
 * in one table (control/request.h). Other folders include this header only. */
#pragma once

#include "lib/error.h"

struct daemon_options {
	const char *config_path, *run_dir, *pin_dir;
};

/* Returns after SIGTERM or SIGINT, or when it cannot start. Forwarding goes on either way. */
int daemon_run(const struct daemon_options *options, struct error *err);
