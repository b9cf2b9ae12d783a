/* What a change of configuration moves, by the tables that the daemon would build. */
#pragma once

#include <jansson.h>

#include "config/config.h"

struct plan;

struct plan_options {
	/* Optional, and borrowed: the daemon's status report. Backends that it shows as down count
	 * as down on both sides. */
	const json_t *status;
	const char *service; /* NULL: every service of either side */
};

/* Borrows both configurations. `options` may be NULL. */
int plan_new(const struct config *old, const struct config *new, const struct plan_options *options,
	     struct plan **out, struct error *err);
void plan_free(struct plan *plan);

/* For people, to stdout, with at most `most_ranges` slot ranges for each service. */
int plan_print(const struct plan *plan, size_t most_ranges, struct error *err);

/* {"services": [...]}; NULL on failure. The slot ranges can be long. */
json_t *plan_to_json(const struct plan *plan, bool with_ranges, struct error *err);
