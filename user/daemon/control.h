/* The control socket, RUN_DIR/control, which only root may use. A client sends one line of JSON,
 * {"command": NAME, ...}, and gets one line back: {"error": TEXT} or the command's result. */
#pragma once

#include <jansson.h>
#include <stddef.h>

#include "config/error.h"

enum {
	CONTROL_MAX_REQUEST = 65536
};

/* The client's side. Borrows `request`. A reply that holds an error is a failure with that text;
 * -ECONNREFUSED means that no daemon is running. */
int control_ask(const char *run_dir, const json_t *request, json_t **reply, struct error *err);
