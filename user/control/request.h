/* A request on the control socket, parsed and checked. The fields of its JSON, where they apply:
 * "command", "service", "address", "interface", "weight" and "name". */
#pragma once

#include "config/config.h"

enum request_command {
	REQUEST_STATUS,
	REQUEST_CONFIG,
	REQUEST_FIRST_CHANGE,
	REQUEST_RELOAD = REQUEST_FIRST_CHANGE,
	REQUEST_ATTACH,
	REQUEST_DETACH,
	REQUEST_WITHDRAW,
	REQUEST_ANNOUNCE,
	REQUEST_BACKEND_ADD,
	REQUEST_BACKEND_REMOVE,
	REQUEST_BACKEND_DRAIN,
	REQUEST_BACKEND_ENABLE,
	REQUEST_BACKEND_WEIGHT,
	REQUEST_BACKEND_RESET,
	REQUEST_COUNT
};

/* What was not given is empty, and the weight -1. */
struct request {
	enum request_command command;
	char service[CONFIG_NAME_SIZE], name[CONFIG_NAME_SIZE];
	char interface[IF_NAMESIZE];
	struct address address;
	int32_t weight;
};

int request_parse(const void *line, size_t size, struct request *out, struct error *err);

/* "status", "backend add", ... */
const char *request_name(enum request_command command);
