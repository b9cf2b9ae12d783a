/* Runtime changes to backends, kept in RUN_DIR/overrides.json and laid over every configuration:
 *
 *   {"version": 1, "services": {"web": {"10.0.2.21": {"member": true, "weight": 2, "drain": false,
 *                                                     "name": "web-1"}}}}
 *
 * Each field is optional. A change to a backend that the configuration lacks waits for it. */
#pragma once

#include <jansson.h>

#include "control/request.h"

/* Overrides are the value of "services". */
int overrides_load(const char *run_dir, json_t **out, struct error *err);
int overrides_save(const char *run_dir, json_t *overrides, struct error *err);

/* Checks a `backend` request and gives the overrides that result. `base` is the configuration
 * without overrides, and `in_force` with them. */
int overrides_change(const json_t *overrides, const struct request *request,
		     const struct config *base, const struct config *in_force, json_t **out,
		     struct error *err);

/* A backend that cannot be added fails the whole if `request` is about it; else it is logged. */
int overrides_apply(json_t *overrides, const struct request *request, struct config *config,
		    struct error *err);

size_t overrides_count(json_t *overrides);
