/* Bounds an HTTP server's connections and the input that each may queue, which libevent 2.1 does
 * not. A connection past the limit ends the oldest, so idle clients cannot lock a scraper out. */
#pragma once

#include <event2/http.h>

enum {
	DOORMAN_MAX_CONNECTIONS = 64,
	DOORMAN_MAX_INPUT = 32768,
};

struct doorman;

/* NULL without memory. Free the server first. */
struct doorman *doorman_new(struct event_base *base, struct evhttp *http,
			    struct evconnlistener *listener);
void doorman_free(struct doorman *doorman);
