/* Decides which of etcd's values count. It does no I/O, and is told the time in milliseconds.
 *
 * - A value that is bad, or could not be applied, is passed over: the key's last good one stays.
 * - A leased backend whose key has gone is *held*: for a moment, so that leases that end together
 *   leave together; for longer just after an outage, so that it can register again; and for as long
 *   as its service has nobody else.
 * - Services that etcd has lost, as opposed to deleted, stay until they are published again.
 *   So do the backends without a lease that were lost with them. */
#pragma once

#include "fleet/mirror.h"

enum {
	ROSTER_SETTLE_MS = 300,
	ROSTER_GRACE_MS = 5000,
	ROSTER_DOUBT_MS = 15000, /* how long "just after an outage" lasts */
	ROSTER_RETRY_MS = 10000, /* for a value that could not be applied */
};

struct roster {
	json_t *good;           /* the membership in force */
	json_t *proposed;       /* the one to apply; `good` itself when nothing is pending */
	json_t *dependent;      /* from membership_combine(); the owner keeps it current */
	json_t *rejected;       /* by name: {"entry", "why", "retry"} */
	json_t *doubted, *held; /* by name: until when */
	int64_t cluster, revision;
	bool services_lost;
};

/* `saved` is from roster_save(), or NULL. False without memory. */
bool roster_init(struct roster *roster, const json_t *saved);
void roster_release(struct roster *roster);
json_t *roster_save(const struct roster *roster);

/* True if `proposed` now differs from `good`; then accept it or refuse it. */
bool roster_propose(struct roster *roster, const struct mirror_view *view, int64_t now);
void roster_accept(struct roster *roster);
/* Takes back part of the proposal, the services first. False if there was none to take back. */
bool roster_refuse(struct roster *roster, const char *why, int64_t now);

/* Proposes an older value for each rejected key that has no good one. */
void roster_fall_back(struct roster *roster, const json_t *earlier);

/* When time alone could next change the proposal; 0 for never. */
int64_t roster_deadline(const struct roster *roster);

/* New arrays of text. */
json_t *roster_errors(const struct roster *roster);
json_t *roster_held(const struct roster *roster);
