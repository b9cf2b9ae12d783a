/* The published services, and copies of the last few under KEY_HISTORY, named by revision. Unlike
 * etcd's own history, the copies outlast a compaction. A *publication* is an entry (etcd_json.h)
 * named KEY_SERVICES; the caller owns those it gets, and NULL means that there is none. */
#pragma once

#include "fleet/etcd_session.h"

enum {
	PUBLICATION_COPIES = 20,
	PUBLICATION_MAX_SIZE = 1500000, /* etcd takes requests of 1.5 MiB by default */
};

/* As etcd_keys(), for the copy of one revision. */
json_t *publication_copy_key(const char *prefix, int64_t revision);

/* The newest copy that is older than `revision`. */
int publication_before(struct etcd_session *session, int64_t revision, json_t **out,
		       struct error *err);

/* The revisions that have a copy, as a new array, oldest first. */
int publication_list(struct etcd_session *session, json_t **out, struct error *err);

/* Stores `text`, and sets `revision`. -EBUSY if etcd no longer holds `current`, which may be NULL.
 */
int publication_replace(struct etcd_session *session, const json_t *current, const char *text,
			size_t size, int64_t *revision, struct error *err);
