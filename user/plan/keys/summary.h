/* The load that a list of keys puts on a service, and where it is hottest. */
#pragma once

#include "plan/replicas.h"

enum {
	SUMMARY_MAX_TOP = 1000
};

struct summary_request {
	const struct service_table *table;
	const struct lb_hash_key *hash_key;
	struct replicas *replicas; /* a key loads each of its replicas */
	const char *path;
	size_t top; /* keys and slots to list */
	bool json;
};

int summary_print(const struct summary_request *request, struct error *err);
