/* Bounds an HTTP server's connections and the input that each may queue, which libevent 2.1 does
 * not. A connection past the limit ends the oldest, so idle clients cannot lock a scraper out. */
#pragma once

#include <event2/http.h>

enum {
	CONN_LIMIT_MAX_CONNECTIONS = 64,
	CONN_LIMIT_MAX_INPUT = 32768,
};

struct conn_limit;

/* NULL without memory. Free the server first. */
struct conn_limit *conn_limit_new(struct event_base *base, struct evhttp *http,
				  struct evconnlistener *listener);
void conn_limit_free(struct conn_limit *conn_limit);
