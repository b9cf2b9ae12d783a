/* What the fleet commands share: the file that names etcd, a session, and what etcd held. */
#pragma once

#include "cli/cli.h"
#include "fleet/etcd_session.h"

struct store {
	struct config *file;
	struct etcd_session session;
	json_t *entries; /* by name */
};

/* Both return zero, or an exit status after saying what is wrong. Close it either way. */
int store_open(const struct cli_args *args, struct store *store);
/* `names` end in NULL. */
int store_read(struct store *store, const char *const *names);

/* Starts the time for etcd's answers anew, after work that may have taken long. */
struct etcd_session *store_session(struct store *store);
void store_close(struct store *store);
