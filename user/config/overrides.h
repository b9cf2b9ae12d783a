/* Runtime changes to backends, kept in RUN_DIR/overrides.json and laid over every configuration:
 *
 *   {"version": 1, "services": {"web": {"10.0.2.21": {"member": true, "weight": 2, "drain": false,
 *                                                     "name": "web-1"}}}}
 *
 * Each field is optional. A change to a backend that the configuration lacks waits for it. */
#pragma once

#include <jansson.h>

#include "config/config.h"

enum override_verb {
	OVERRIDE_ADD,
	OVERRIDE_REMOVE,
	OVERRIDE_DRAIN,
	OVERRIDE_ENABLE,
	OVERRIDE_WEIGHT,
	OVERRIDE_RESET,
};

/* What was not given is empty, and the weight -1. */
struct override_change {
	enum override_verb verb;
	const char *service, *name;
	struct address address;
	int32_t weight;
};

/* Overrides are the value of "services". */
int overrides_load(const char *run_dir, json_t **out, struct error *err);
int overrides_save(const char *run_dir, json_t *overrides, struct error *err);

/* Checks a change and gives the overrides that result. `base` is the configuration
 * without overrides, and `in_force` with them. */
int overrides_change(const json_t *overrides, const struct override_change *change,
		     const struct config *base, const struct config *in_force, json_t **out,
		     struct error *err);

/* A backend that cannot be added fails the whole if `change` is about it; else it is logged. */
int overrides_apply(json_t *overrides, const struct override_change *change, struct config *config,
		    struct error *err);

size_t overrides_count(json_t *overrides);
