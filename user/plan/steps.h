/* A change split into steps that each move at most a given share of any service's table. Each step
 * is a whole configuration, and the last is the new one. A service that comes or goes, or has no
 * serving backend on one side, has nothing to spread: it changes in the first step. */
#pragma once

#include "plan/plan.h"

enum {
	STEPS_MAX = 999
};

struct steps;

/* Borrows `plan`. Fails, naming the service and the cause, where no split keeps to the limit. */
int steps_new(const struct plan *plan, double limit, struct steps **out, struct error *err);
void steps_free(struct steps *steps);

size_t steps_count(const struct steps *steps);

/* Steps count from 0. The caller frees the text, which is known to be a valid configuration. */
int steps_yaml(const struct steps *steps, size_t step, char **out, struct error *err);

/* [{"step": 1, "services": [{"name", "moved_slots", "moved_share", "backends"}]}, ...] */
json_t *steps_to_json(const struct steps *steps);
void steps_print(const struct steps *steps);

/* Writes FOLDER/step-001.yaml and so on: all, or none. It replaces no file. */
int steps_write(const struct steps *steps, const char *folder, struct error *err);
