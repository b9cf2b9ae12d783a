/* The request of an http or https check, on a connection of its own. */
#pragma once

#include "health/expect.h"
#include "lib/http_client.h"

/* The caller fills in the first group, and zeroes the rest. */
struct web_probe {
	const struct probe_target *target;
	/* The verdict is certain, though the response goes on. Must not call web_close(). */
	void (*decided)(void *context, const struct probe_fault *verdict);
	void (*done)(void *context, const struct probe_fault *verdict); /* may call web_close() */
	void *context;

	struct http_request request;
	struct curl_slist *connect_to;
	int fd; /* until libcurl takes it */
	int socket_error;
	struct expectation body;
	size_t body_size;
	bool has_verdict, in_body;
	struct probe_fault verdict;
};

/* Takes over `fd`, which is connected to the target; or, if that is -1, connects to the abstract
 * Unix socket named `relay`. Sets no deadline. Zero, or -1 with `fault` set; web_close() is due
 * either way. */
int web_start(struct http_client *client, struct web_probe *web, int fd, const char *relay,
	      struct probe_fault *fault);
void web_close(struct web_probe *web);

/* Whether the headers have passed, and the body has not shown `expect` yet. */
static inline bool web_awaits_text(const struct web_probe *web)
{
	return web->in_body && !web->has_verdict;
}
