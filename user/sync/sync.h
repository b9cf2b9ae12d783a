/* Two to eight balancers share what the table alone does not say, so that any of them can take over
 * another's flows: records, watches, runtime changes, and backends that only one of them has.
 *
 * Peers are equal. Each connects to every other and tells its own state on that connection, first
 * all of it and then what changes. It tells in addresses and ages, so that files and clocks may
 * differ, and in this order:
 *
 *   1. Runtime changes, of which the later wins (ledger.h).
 *   2. Its services and their backends. A backend that the listener lacks becomes a *guest* there,
 *      which keeps its flows and gets no new ones (guests.c).
 *   3. Digests of its tables. Where they differ the listener asks for the table, and sets its
 *      watches so that a flow with no record goes to the same backend on both (watches.h).
 *   4. Its records, once the listener asks (records.c).
 *
 * Nothing waits for a peer. What a slow one cannot take is left out, and sent again later. */
#pragma once

#include <event2/event.h>
#include <jansson.h>

#include "dataplane/dataplane.h"

struct sync;

/* What sync needs of the daemon. It calls these only from events of its own. */
struct sync_host {
	struct event_base *base;
	struct dataplane *dataplane;
	const char *run_dir;
	void *context;
	/* The runtime state in the form of ledger.h, for the caller to release. Unless `always`,
	 * NULL if it is as at the last call. */
	json_t *(*runtime)(void *context, bool always);
	/* Sets these keys of it, removes those that are null, and puts the result in force. */
	int (*edit_runtime)(void *context, json_t *edits, struct error *err);
	/* Works out the desired state afresh, with sync_amend(), and puts it in force. */
	int (*reconcile)(void *context, struct error *err);
	/* Applies the configuration that is in force once more. */
	void (*refresh)(void *context);
	/* Whether a backend still waits for its first verdict. */
	bool (*awaits_verdicts)(void *context);
	/* Whether this balancer should get traffic. */
	bool (*is_ready)(void *context);
};

/* It is off until sync_configure(). NULL without memory. */
struct sync *sync_new(const struct sync_host *host);
void sync_free(struct sync *sync);

/* Follows the `sync` key of a file, and keeps the connections if that is as before. Failure changes
 * nothing. */
int sync_configure(struct sync *sync, const struct config *file, struct error *err);
/* Adds the guests. */
void sync_amend(struct sync *sync, struct config *desired);
/* Call it after every apply. `config` has to last until the next call. */
void sync_applied(struct sync *sync, const struct config *config, bool config_is_new);

/* From the start until the peers have told all that they know, or have turned out to be absent. */
bool sync_is_catching_up(const struct sync *sync);

/* The parts of a file that should be the same on every peer. Peers exchange these values. */
enum sync_difference {
	SYNC_HASH_KEY,
	SYNC_SERVICES,
	SYNC_SETTINGS,
	SYNC_DIFFERENCE_COUNT
};

enum sync_count {
	SYNC_BYTES_SENT,
	SYNC_BYTES_RECEIVED,
	SYNC_RECORDS_SENT,
	SYNC_RECORDS_RECEIVED,
	SYNC_RECORDS_REFUSED, /* for lack of room */
	SYNC_OVERFLOWS,       /* it fell so far behind that all was sent again */
	SYNC_COUNT_COUNT
};

struct sync_peer_report {
	struct address address;
	bool connected; /* both ways */
	bool in_sync;   /* each has all that the other knew a moment ago */
	bool ready;     /* it should get traffic, by its own account */
	uint32_t lag_ms;
	bool differs[SYNC_DIFFERENCE_COUNT];
	const char *problem; /* why it is not connected, or "" */
	uint64_t counts[SYNC_COUNT_COUNT];
};

struct sync_report {
	bool on, catching_up;
	const char *problem; /* why no peer can connect, or "" */
	size_t guests;
	size_t peer_count;
	struct sync_peer_report peers[CONFIG_MAX_PEERS];
};

/* The texts last until the loop runs. */
void sync_report(const struct sync *sync, struct sync_report *out);
