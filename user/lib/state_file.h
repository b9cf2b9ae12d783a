/* JSON objects in the run directory. Each carries a "version", and is replaced in one step, so a
 * kill at any moment leaves the old file or the new one. */
#pragma once

#include <jansson.h>

#include "lib/error.h"

/* Sets `out` to NULL where there is no such file. A file of another version is refused. */
int state_file_load(const char *run_dir, const char *name, int version, json_t **out,
		    struct error *err);
/* Borrows `state`. */
int state_file_save(const char *run_dir, const char *name, int version, json_t *state,
		    struct error *err);
