/* Decides when each check is probed, and at which address. A check has at most one probe running.
 */
#pragma once

#include "health/check.h"
#include "health/probe.h"

/* The caller fills in the first group, and zeroes the rest. */
struct scheduler {
	/* Probe every address of each check, once, and then stop. */
	bool once;
	void (*result)(void *context, struct check *check, enum probe_result result,
		       const char *reason);
	/* Probes wait because all descriptors are in use. */
	void (*crowded)(void *context);
	void *context;

	struct prober prober;
	struct spare_sockets spares;
	TAILQ_HEAD(, check) queue;
	struct event *drain;
	size_t descriptors, descriptor_limit;
};

/* Raises the soft limit on files. scheduler_close() is due even after a failure. */
int scheduler_open(struct scheduler *scheduler, struct event_base *base,
		   const struct routes *routes, struct error *err);
/* Its checks must have been removed. */
void scheduler_close(struct scheduler *scheduler);

/* The first probe goes out when the loop next runs. Zero or -ENOMEM. */
int scheduler_add(struct scheduler *scheduler, struct check *check);
/* Does nothing to a check that was not added. */
void scheduler_remove(struct check *check);
