/* A fleet is several balancers that take their services and backends from etcd. They need not talk
 * to each other, because the same membership gives the same tables everywhere.
 *
 * The *mirror* keeps a copy of etcd's keys. The *roster* decides which of those values count: it
 * passes over bad ones, and holds backends whose leases may have ended through no fault of theirs.
 * The daemon applies the result, and only then is it saved in the run folder and reported back to
 * etcd under a lease. So the last good membership stays in force whatever happens to etcd, and
 * outlasts a restart. Only fleet_new() blocks. */
#pragma once

#include <event2/event.h>
#include <jansson.h>

#include "config/config.h"

struct fleet;

struct fleet_callbacks {
	/* Call fleet_combine() and apply the result. After a failure the previous state must still
	 * be in force; the values that caused it are then reported and ignored. */
	int (*changed)(void *context, struct error *err);
	void *context;
};

/* Loads the last good membership from `run_dir`, then waits up to two seconds for etcd. That etcd
 * is away is no error. Keeps no pointer to its arguments but `base`, and makes no callback. */
int fleet_new(struct event_base *base, const struct config *settings, const char *run_dir,
	      const struct fleet_callbacks *callbacks, struct fleet **out, struct error *err);
void fleet_free(struct fleet *fleet);

/* False when a reload has changed `etcd` or `node`, which takes a new fleet. */
bool fleet_matches(const struct fleet *fleet, const struct config *settings);

/* The settings of `file`, the published services or else its own, and the registered backends. */
int fleet_combine(struct fleet *fleet, const struct config *file, struct config **out,
		  struct error *err);

/* The membership that fleet_combine() goes by (membership.h). It is lent, until the loop runs. */
json_t *fleet_membership(const struct fleet *fleet);

/* For the first apply after fleet_new(), which no callback covers: gives up the values that were
 * just read, because of `why`. True if fleet_combine() now gives something else to try. */
bool fleet_refuse(struct fleet *fleet, const struct error *why);

/* Earlier memberships, oldest first, to apply in turn at a cold start. Each is the result of
 * fleet_combine() with the backends that the services with `second_chance` had then. They are
 * forgotten once the event loop runs. */
size_t fleet_history_count(const struct fleet *fleet);
int fleet_history(struct fleet *fleet, size_t index, const struct config *file,
		  struct config **out);

/* Takes the reference to {"service name": "digest"}. Cheap when nothing has changed. */
void fleet_report(struct fleet *fleet, json_t *digests);

/* {"node", "connected", "endpoint", "revision", "held": ["SERVICE/ADDRESS"], "errors": [TEXT]} */
json_t *fleet_status(const struct fleet *fleet);
