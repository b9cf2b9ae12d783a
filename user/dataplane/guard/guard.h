/* Guards decide who may reach a service: allow and deny lists and rate limits, which come with the
 * configuration, and blocks, which are set here. The lists are parts of the arena, so they come
 * into force in the same atomic step as the rest of a change. A service that has no guard pays for
 * the test of one flag. */
#pragma once

#include "dataplane/dataplane.h"
#include "guard_layout.h"

enum {
	GUARD_MAX_BLOCKS = 65536
};

struct guard_block {
	struct prefix prefix; /* without host bits */
	const char *service;  /* NULL: every service */
};

/* Replaces the blocks as of the next dataplane_apply(), and copies them. One for a service that the
 * configuration lacks waits for it. Failure changes nothing. */
int guard_set_blocks(struct dataplane *dp, const struct guard_block *blocks, size_t count,
		     struct error *err);

/* "block", "service_deny", ...; NULL for GUARD_NO_RULE. */
const char *guard_rule_name(enum guard_rule rule);
