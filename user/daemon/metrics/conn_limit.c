/* libevent tells neither a new connection's socket nor its end. So one connection is let in at a
 * time, its socket is noted a moment later, and it counts until that descriptor is another file. */
#include "daemon/metrics/conn_limit.h"

#include <errno.h>
#include <event2/bufferevent.h>
#include <event2/listener.h>
#include <stdbool.h>
#include <stdlib.h>
#include <string.h>
#include <sys/queue.h>
#include <sys/stat.h>

#include "lib/clock.h"
#include "lib/log.h"

enum {
	ACCEPT_PAUSE_MS = 100
};

struct guest {
	int fd;
	ino_t inode;
};

struct conn_limit {
	struct evconnlistener *listener;
	struct event *reopen;
	struct bufferevent *newcomer;
	struct guest guests[CONN_LIMIT_MAX_CONNECTIONS]; /* oldest first */
	size_t count;
	bool starved;
	LIST_ENTRY(conn_limit) link;
};

/* A listener's error callback gets the HTTP server's context, not ours. */
static LIST_HEAD(, conn_limit) all;

static ino_t socket_inode(int fd)
{
	struct stat file;

	return fstat(fd, &file) || !S_ISSOCK(file.st_mode) ? 0 : file.st_ino;
}

static void admit(struct conn_limit *conn_limit, int fd)
{
	struct guest *guests = conn_limit->guests;
	ino_t inode = socket_inode(fd);
	size_t kept = 0;

	if (!inode)
		return;
	for (size_t i = 0; i < conn_limit->count; i++)
		if (socket_inode(guests[i].fd) == guests[i].inode)
			guests[kept++] = guests[i];
	if (kept == CONN_LIMIT_MAX_CONNECTIONS) {
		shutdown(guests[0].fd, SHUT_RDWR);
		memmove(guests, guests + 1, --kept * sizeof(*guests));
	}
	guests[kept] = (struct guest){ fd, inode };
	conn_limit->count = kept + 1;
}

static void on_reopen(evutil_socket_t fd, short events, void *context)
{
	struct conn_limit *conn_limit = context;

	(void)fd, (void)events;
	if (conn_limit->newcomer) {
		admit(conn_limit, bufferevent_getfd(conn_limit->newcomer));
		bufferevent_decref(conn_limit->newcomer);
		conn_limit->newcomer = NULL;
	}
	evconnlistener_enable(conn_limit->listener);
}

static struct bufferevent *on_connection(struct event_base *base, void *context)
{
	struct bufferevent *stream = bufferevent_socket_new(base, -1, BEV_OPT_CLOSE_ON_FREE);
	struct conn_limit *conn_limit = context;

	if (!stream)
		return NULL;
	bufferevent_setwatermark(stream, EV_READ, 0, CONN_LIMIT_MAX_INPUT);
	bufferevent_incref(stream);
	conn_limit->newcomer = stream;
	conn_limit->starved = false;
	evconnlistener_disable(conn_limit->listener);
	event_active(conn_limit->reopen, 0, 0);
	return stream;
}

/* Without a descriptor for it, a connection stays queued and would wake the loop without end. */
static void on_accept_error(struct evconnlistener *listener, void *http)
{
	struct conn_limit *conn_limit = LIST_FIRST(&all);

	(void)http;
	while (conn_limit->listener != listener)
		conn_limit = LIST_NEXT(conn_limit, link);
	if (!conn_limit->starved)
		log_event(LOG_WARNING, "metrics: cannot accept a connection for now: %s",
			  strerror(errno));
	conn_limit->starved = true;
	evconnlistener_disable(listener);
	clock_arm(conn_limit->reopen, ACCEPT_PAUSE_MS);
}

struct conn_limit *conn_limit_new(struct event_base *base, struct evhttp *http,
				  struct evconnlistener *listener)
{
	struct conn_limit *conn_limit = calloc(1, sizeof(*conn_limit));

	if (!conn_limit)
		return NULL;
	conn_limit->listener = listener;
	conn_limit->reopen = evtimer_new(base, on_reopen, conn_limit);
	if (!conn_limit->reopen) {
		free(conn_limit);
		return NULL;
	}
	LIST_INSERT_HEAD(&all, conn_limit, link);
	evconnlistener_set_error_cb(listener, on_accept_error);
	evhttp_set_bevcb(http, on_connection, conn_limit);
	return conn_limit;
}

void conn_limit_free(struct conn_limit *conn_limit)
{
	if (!conn_limit)
		return;
	if (conn_limit->newcomer)
		bufferevent_decref(conn_limit->newcomer);
	LIST_REMOVE(conn_limit, link);
	event_free(conn_limit->reopen);
	free(conn_limit);
}
