/* The request of an http or https check, on a connection of its own. */
#pragma once

#include "health/target.h"
#include "lib/http_client.h"

/* The caller fills in the first group, and zeroes the rest. */
struct web_probe {
	const struct probe_target *target;
	void (*done)(void *context, const struct probe_fault *verdict); /* may call web_close() */
	void *context;

	struct http_request request;
	struct curl_slist *connect_to;
	size_t body_size;
	int socket_error;
};

/* Connects to the target, or if `relay` is given to the abstract Unix socket of that name. Sets no
 * deadline. Zero, or -1 with `fault` set; web_close() is due either way. */
int web_start(struct http_client *client, struct web_probe *web, const char *relay,
	      struct probe_fault *fault);
void web_close(struct web_probe *web);
