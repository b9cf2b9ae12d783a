/* Decides when each check is probed, and at which address. A check has at most one probe running.
 */
#pragma once

#include "health/check.h"
#include "health/probe.h"

enum {
	SCHEDULER_SERVICE_LANES = 16,
	/* For services' new checks, for their others, and one for backends that are long silent. */
	SCHEDULER_LANES = 2 * SCHEDULER_SERVICE_LANES + 1
};

/* Checks that are due, and what the probes that started from here hold. */
struct lane {
	TAILQ_HEAD(, check) queue;
	size_t held[PROBE_RESOURCES];
};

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
	struct lane lanes[SCHEDULER_LANES];
	size_t turn, waiting;
	struct event *drain;
	size_t held[PROBE_RESOURCES], limit[PROBE_RESOURCES];
};

/* Raises the soft limit on files. scheduler_close() is due even after a failure. */
int scheduler_open(struct scheduler *scheduler, struct event_base *base,
		   const struct routes *routes, struct error *err);
/* Its checks must have been removed. */
void scheduler_close(struct scheduler *scheduler);

/* Takes the settings that bear on probes, and keeps no pointer. */
void scheduler_follow(struct scheduler *scheduler, const struct config *config);

/* The first probe goes out when the loop next runs. Set `service_index` first. Zero or -ENOMEM. */
int scheduler_add(struct scheduler *scheduler, struct check *check);
/* Does nothing to a check that was not added. */
void scheduler_remove(struct check *check);
