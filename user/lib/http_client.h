/* libcurl transfers on the event loop. Nothing here blocks, and no transfer goes through a proxy.
 *
 * libcurl cannot be entered from its own callbacks. A write callback, which is how a response is
 * streamed, must therefore not start or cancel a request: it returns 0 to end its own. `done` is
 * not such a callback, and may do anything but free the client. */
#pragma once

#include <curl/curl.h>
#include <event2/event.h>
#include <stdbool.h>
#include <sys/queue.h>

#include "lib/error.h"

struct http_client;

/* The caller owns it and the easy handle; both may be used again once it has ended. */
struct http_request {
	CURL *easy;
	void (*done)(struct http_request *request, CURLcode result);
	void *context;

	/* The client's own; zero at first. */
	struct http_client *client; /* set while the request runs */
	LIST_ENTRY(http_request) link;
	char detail[CURL_ERROR_SIZE];
};

int http_client_new(struct event_base *base, struct http_client **out, struct error *err);
/* Cancels the requests that still run. */
void http_client_free(struct http_client *client);

/* On success `done` is called once, from the loop, unless the request is cancelled. Sets the
 * handle's PRIVATE, ERRORBUFFER, PROXY, PROTOCOLS and NOSIGNAL options. Zero or negative errno. */
int http_request_start(struct http_client *client, struct http_request *request);
/* Does nothing to a request that is not running. */
void http_request_cancel(struct http_request *request);

/* For `done`: the response's status or 0, and the most exact words for a failure. */
long http_request_status(const struct http_request *request);
const char *http_request_failure(const struct http_request *request, CURLcode result);
