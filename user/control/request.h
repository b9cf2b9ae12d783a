/* The requests of the control socket. To add one, give it a row below and write its handler,
 * request_NAME(), in a file under daemon/requests/. */
#pragma once

#include "config/config.h"

/* What a request's JSON may hold beside "command". */
enum request_field {
	FIELD_SERVICE = 1 << 0,
	FIELD_ADDRESS = 1 << 1,
	FIELD_INTERFACE = 1 << 2,
	FIELD_WEIGHT = 1 << 3,
	FIELD_NAME = 1 << 4,
	FIELD_BACKUP = 1 << 5,
	FIELD_PREFIX = 1 << 6,
	FIELD_CLIENT = 1 << 7,
	FIELD_ALL = 1 << 8,
	FIELD_MILLISECONDS = 1 << 9,
};
#define FIELDS_OF_BACKEND (FIELD_SERVICE | FIELD_ADDRESS)

#define REQUEST_MAX_MILLISECONDS (3653LL * 24 * 3600 * 1000)

enum request_effect {
	REQUEST_READS, /* open to `status_group`, and answered even during a long change */
	REQUEST_CHANGES,
};

/* X(constant, handler, name on the socket, effect, fields that it needs, fields that it allows) */
// clang-format off
#define REQUESTS(X) \
	X(STATUS, status, "status", READS, 0, FIELD_SERVICE) \
	X(CONFIG, config, "config", READS, 0, 0) \
	X(RELOAD, reload, "reload", CHANGES, 0, 0) \
	X(ATTACH, attach, "attach", CHANGES, FIELD_INTERFACE, 0) \
	X(DETACH, detach, "detach", CHANGES, FIELD_INTERFACE, 0) \
	X(WITHDRAW, withdraw, "withdraw", CHANGES, 0, 0) \
	X(ANNOUNCE, announce, "announce", CHANGES, 0, 0) \
	X(BACKEND_ADD, backend_add, "backend add", CHANGES, FIELDS_OF_BACKEND, \
	  FIELD_WEIGHT | FIELD_NAME | FIELD_BACKUP) \
	X(BACKEND_REMOVE, backend_remove, "backend remove", CHANGES, FIELDS_OF_BACKEND, 0) \
	X(BACKEND_DRAIN, backend_drain, "backend drain", CHANGES, FIELDS_OF_BACKEND, 0) \
	X(BACKEND_ENABLE, backend_enable, "backend enable", CHANGES, FIELDS_OF_BACKEND, 0) \
	X(BACKEND_WEIGHT, backend_weight, "backend weight", CHANGES, \
	  FIELDS_OF_BACKEND | FIELD_WEIGHT, 0) \
	X(BACKEND_RESET, backend_reset, "backend reset", CHANGES, 0, FIELDS_OF_BACKEND) \
	X(BLOCK, block, "block", CHANGES, FIELD_PREFIX, FIELD_SERVICE | FIELD_MILLISECONDS) \
	X(UNBLOCK, unblock, "unblock", CHANGES, FIELD_PREFIX, FIELD_SERVICE) \
	X(BLOCKS, blocks, "blocks", READS, 0, 0) \
	X(BACKEND_OUTLOOK, backend_outlook, "backend outlook", READS, FIELDS_OF_BACKEND, 0) \
	X(FLOWS, flows, "flows", READS, 0, FIELDS_OF_BACKEND | FIELD_PREFIX | FIELD_ALL) \
	X(FLOWS_WATCH, flows_watch, "flows watch", CHANGES, FIELD_MILLISECONDS, FIELDS_OF_BACKEND) \
	X(LOOKUP, lookup, "lookup", READS, FIELD_SERVICE | FIELD_CLIENT, 0)

#define REQUEST_CONSTANT(constant, ...) REQUEST_##constant,
enum request_command {
	REQUESTS(REQUEST_CONSTANT)
	REQUEST_COUNT
};
// clang-format on

/* A request, parsed and checked. What was not given is empty, and the weight -1. */
struct request {
	enum request_command command;
	char service[CONFIG_NAME_SIZE], name[CONFIG_NAME_SIZE];
	char interface[128];    /* an alternative name may be that long */
	struct address address; /* of a backend, which is sent as ADDRESS or ADDRESS:PORT */
	uint16_t port;
	int32_t weight;
	bool backup;
	struct prefix prefix;
	struct endpoint client;
	bool all;
	int64_t milliseconds;
};

static inline struct endpoint request_backend(const struct request *request)
{
	return (struct endpoint){ .address = request->address, .port = request->port };
}

int request_parse(const void *line, size_t size, struct request *out, struct error *err);

/* "status", "backend add", ... */
const char *request_name(enum request_command command);
enum request_effect request_effect(enum request_command command);
