/* This folder answers questions about tables without a running balancer: who owns which slot, where
 * a key goes, and what a change of configuration would move. It builds tables with the daemon's own
 * code (dataplane/service_ring.h), so its answers cannot differ from what is forwarded.
 *
 * A plan pairs the services of two configurations by name. change.h sets one pair's tables side by
 * side, the report_*.c files present that, and steps.h splits a large change into small ones.
 * Tables are built one service at a time, as they are reported, so a plan itself is small. */
#pragma once

#include <jansson.h>

#include "config/config.h"

struct plan_options {
	/* Optional: the daemon's status report. Backends that it shows as down count as down on
	 * both sides. */
	const json_t *status;
	const char *service; /* NULL: every service of either side */
};

struct plan_service {
	const struct config_service *old, *new; /* one may be NULL */
	const json_t *status;                   /* its entry in the status report, or NULL */
};

struct plan {
	const struct config *old, *new;
	size_t count;
	struct plan_service services[]; /* in the new order, and then the removed ones */
};

/* Borrows both configurations and the status. `options` may be NULL. */
int plan_new(const struct config *old, const struct config *new, const struct plan_options *options,
	     struct plan **out, struct error *err);
void plan_free(struct plan *plan);

/* For people, to stdout, with or without the ranges of slots that move. */
int plan_print(const struct plan *plan, bool ranges, struct error *err);

/* {"services": [...]} without the slot ranges; NULL on failure. */
json_t *plan_to_json(const struct plan *plan, struct error *err);

/* The same with the ranges, to stdout. `steps` is optional, and borrowed. */
int plan_print_json(const struct plan *plan, const json_t *steps, struct error *err);

int plan_print_svg(const struct plan *plan, struct error *err);

/* Lists the keys of a file that change backend. The plan must come down to one service. */
int plan_print_keys(const struct plan *plan, const char *path, bool json, struct error *err);
