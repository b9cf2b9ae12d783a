/* libevent tells neither a new connection's socket nor its end. So one connection is let in at a
 * time, its socket is noted a moment later, and it counts until that descriptor is another file. */
#include "daemon/metrics/conn_limit.h"

#include <event2/bufferevent.h>
#include <event2/listener.h>
#include <stdbool.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>

#include "lib/clock.h"

struct guest {
	int fd;
	ino_t inode;
};

struct doorman {
	struct evconnlistener *listener;
	struct event *reopen;
	struct bufferevent *newcomer;
	struct guest guests[DOORMAN_MAX_CONNECTIONS]; /* oldest first */
	size_t count;
};

static ino_t socket_inode(int fd)
{
	struct stat file;

	return fstat(fd, &file) || !S_ISSOCK(file.st_mode) ? 0 : file.st_ino;
}

static void admit(struct doorman *doorman, int fd)
{
	struct guest *guests = doorman->guests;
	ino_t inode = socket_inode(fd);
	size_t kept = 0;

	if (!inode)
		return;
	for (size_t i = 0; i < doorman->count; i++)
		if (socket_inode(guests[i].fd) == guests[i].inode)
			guests[kept++] = guests[i];
	if (kept == DOORMAN_MAX_CONNECTIONS) {
		shutdown(guests[0].fd, SHUT_RDWR);
		memmove(guests, guests + 1, --kept * sizeof(*guests));
	}
	guests[kept] = (struct guest){ fd, inode };
	doorman->count = kept + 1;
}

static void on_reopen(evutil_socket_t fd, short events, void *context)
{
	struct doorman *doorman = context;

	(void)fd, (void)events;
	if (doorman->newcomer) {
		admit(doorman, bufferevent_getfd(doorman->newcomer));
		bufferevent_decref(doorman->newcomer);
		doorman->newcomer = NULL;
	}
	evconnlistener_enable(doorman->listener);
}

static struct bufferevent *on_connection(struct event_base *base, void *context)
{
	struct bufferevent *stream = bufferevent_socket_new(base, -1, BEV_OPT_CLOSE_ON_FREE);
	struct doorman *doorman = context;

	if (!stream)
		return NULL;
	bufferevent_setwatermark(stream, EV_READ, 0, DOORMAN_MAX_INPUT);
	bufferevent_incref(stream);
	doorman->newcomer = stream;
	evconnlistener_disable(doorman->listener);
	event_active(doorman->reopen, 0, 0);
	return stream;
}

struct doorman *doorman_new(struct event_base *base, struct evhttp *http,
			    struct evconnlistener *listener)
{
	struct doorman *doorman = calloc(1, sizeof(*doorman));

	if (!doorman)
		return NULL;
	doorman->listener = listener;
	doorman->reopen = evtimer_new(base, on_reopen, doorman);
	if (!doorman->reopen) {
		free(doorman);
		return NULL;
	}
	evhttp_set_bevcb(http, on_connection, doorman);
	return doorman;
}

void doorman_free(struct doorman *doorman)
{
	if (!doorman)
		return;
	if (doorman->newcomer)
		bufferevent_decref(doorman->newcomer);
	event_free(doorman->reopen);
	free(doorman);
}
