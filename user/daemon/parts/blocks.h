/* Blocks: clients that are denied at run time. daemon->blocks, which RUN_DIR/blocks.json keeps, is
 *
 *   {"203.0.113.0/24": {}, "198.51.100.7/32 web": {"until": 1767225600.5}}
 *
 * A key is a prefix, and the name of a service unless the block is for all. "until" is Unix time.
 */
#pragma once

#include "daemon/state.h"
#include "dataplane/guard/guard.h"

enum {
	BLOCK_KEY_SIZE = PREFIX_TEXT_SIZE + CONFIG_NAME_SIZE
};

/* `service` is "" for all. Returns `key`. */
const char *block_make_key(const struct prefix *prefix, const char *service,
			   char key[BLOCK_KEY_SIZE]);
/* The service's name points into the key. */
bool block_parse_key(const char *key, struct guard_block *out);

/* Both are Unix time. A block that is for good expires at infinity. */
double block_clock(void);
double block_expiry(const json_t *entry);
