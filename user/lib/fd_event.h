/* An event that owns its descriptor. */
#pragma once

#include <errno.h>
#include <event2/event.h>
#include <unistd.h>

/* Accepts a NULL `*watch`, and leaves one. */
static inline void watch_close(struct event **watch)
{
	int fd;

	if (!*watch)
		return;
	fd = event_get_fd(*watch);
	event_free(*watch);
	*watch = NULL;
	close(fd);
}

/* Zero, or -ENOMEM with `fd` closed. */
static inline int watch_open(struct event **watch, struct event_base *base, int fd, short events,
			     event_callback_fn ready, void *context)
{
	*watch = event_new(base, fd, events, ready, context);
	if (!*watch)
		close(fd);
	else if (event_add(*watch, NULL))
		watch_close(watch);
	return *watch ? 0 : -ENOMEM;
}
