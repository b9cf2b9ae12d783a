/* An event that owns its descriptor. */
#pragma once

#include <errno.h>
#include <event2/event.h>
#include <unistd.h>

/* Accepts a NULL `*event`, and leaves one. */
static inline void fd_event_close(struct event **event)
{
	int fd;

	if (!*event)
		return;
	fd = event_get_fd(*event);
	event_free(*event);
	*event = NULL;
	close(fd);
}

/* Zero, or -ENOMEM with `fd` closed. */
static inline int fd_event_open(struct event **event, struct event_base *base, int fd, short events,
				event_callback_fn ready, void *context)
{
	*event = event_new(base, fd, events, ready, context);
	if (!*event)
		close(fd);
	else if (event_add(*event, NULL))
		fd_event_close(event);
	return *event ? 0 : -ENOMEM;
}
