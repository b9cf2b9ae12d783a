/* Runtime changes to backends, laid over every configuration. They are a JSON object:
 *
 *   {"web": {"10.0.2.21": {"member": true, "weight": 2, "drain": false, "name": "web-1"},
 *            "10.0.2.22:8080": {"member": true, "backup": true}}}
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
	OVERRIDE_RESET, /* of one backend, of one service, or of all */
};

/* What was not given is empty, and the weight -1. */
struct override_change {
	enum override_verb verb;
	const char *service, *name;
	struct endpoint backend;
	int32_t weight;
	bool backup;
};

/* Whether a value from a file or a peer has the shape above. */
bool overrides_are_sound(json_t *overrides);

/* Checks a change and gives the overrides that result. `base` is the configuration without
 * overrides, and `in_force` with them. change->backend becomes that of the backend meant, whose
 * port the user may have left out. */
int overrides_change(json_t *overrides, struct override_change *change, const struct config *base,
		     const struct config *in_force, json_t **out, struct error *err);

/* A backend that cannot be added fails the whole if `change`, which is optional, is about it; else
 * it is logged. `notes`, an array, gets what each override does to this configuration: its fields,
 * with "service", "backend" and an "effect" in words. */
int overrides_apply_noting(json_t *overrides, const struct override_change *change,
			   struct config *config, json_t *notes, struct error *err);

int overrides_apply(json_t *overrides, const struct override_change *change, struct config *config,
		    struct error *err);

/* Reads those of a run folder, for a tool. */
int overrides_load(const char *run_dir, json_t **out, struct error *err);
size_t overrides_count(json_t *overrides);
