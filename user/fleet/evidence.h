/* When a read of etcd lacks the services that were there before, either somebody has deleted them
 * or etcd has lost its data. A rebuilt cluster can have the old id and a higher revision, so those
 * prove nothing. Only a store that still remembers our publication is the one that deleted it. */
#pragma once

#include <jansson.h>
#include <stdbool.h>

/* The places to look: etcd's own history, and then the copy that outlasts a compaction. */
enum {
	EVIDENCE_PLACES = 2
};

/* `known` is the entry of the services as last seen. The body for "kv/range". */
json_t *evidence_request(const char *prefix, const json_t *known, int place);
/* Accepts NULL for the reply, as after a read of a compacted revision. */
bool evidence_found(const json_t *known, const json_t *reply);
