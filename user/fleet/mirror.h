/* A live copy of the services and backends keys: one read, then watches from that revision on.
 * Any trouble leads to a new read, and until it succeeds the copy stays as it is. */
#pragma once

#include "fleet/etcd.h"

struct mirror_view {
	json_t *entries;           /* by name; an entry never changes, it is replaced */
	int64_t cluster, revision; /* the latest heard of */
	bool changed;              /* since the last notice */
	bool interrupted;          /* since then, etcd may have been unable to renew leases */
	bool services_vanished;    /* they are gone, with no evidence (evidence.h) of a deletion */
};

/* Called soon after a change, and about twice a second while etcd answers. */
typedef void mirror_notice(void *context, const struct mirror_view *view);

struct mirror;

/* `reachable`: etcd has just answered the caller. `services` is their entry as the caller last saw
 * it, or NULL. NULL without memory. */
struct mirror *mirror_new(struct etcd *etcd, bool reachable, json_t *services,
			  mirror_notice *notice, void *context);
void mirror_free(struct mirror *mirror);

/* From a notice: asks for another at `time`, by clock_now_ms(), if that is soon. 0 asks for none.
 */
void mirror_remind(struct mirror *mirror, int64_t time);

/* Why the copy may be stale; NULL while it is live. */
const char *mirror_trouble(const struct mirror *mirror);

/* Fills `view` from the reply to a read of KEYS_OF_MEMBERSHIP. False without memory. */
bool mirror_view_fill(struct mirror_view *view, const char *prefix, const json_t *reply);
