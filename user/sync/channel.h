/* One connection with a peer: TLS, the two hellos, and then whole messages. It holds at most one
 * message that has come in, and ends when the peer is silent or takes too little. */
#pragma once

#include <event2/event.h>

#include "sync/message.h"
#include "sync/tls.h"

enum {
	CHANNEL_TICK_MS = 100
};

struct channel;

/* A channel is freed only by channel_close(), which is safe within these. */
struct channel_handlers {
	/* The peer has the key and our version. */
	void (*opened)(void *context, struct channel *channel);
	/* False ends the channel, as malformed. */
	bool (*received)(void *context, enum message_type type, struct message *body);
	/* Optional. Nearly all that was written has left. */
	void (*drained)(void *context);
	/* The handler has to close it. `why` completes "peer 10.0.2.12: ...". */
	void (*failed)(void *context, struct channel *channel, const char *why);
};

struct channel_options {
	struct event_base *base;
	struct tls *tls;
	struct address self, peer;
	const struct channel_handlers *handlers;
	void *context;
	uint64_t *sent, *received; /* bytes of messages are added to these */
};

/* Both return NULL with errno set. The second owns `fd` in any case. */
struct channel *channel_dial(const struct channel_options *options, uint16_t port);
struct channel *channel_accept(const struct channel_options *options, int fd);
/* Accepts a NULL `*channel`, and leaves one. */
void channel_close(struct channel **channel);

/* Call it every CHANNEL_TICK_MS. Patience is counted in calls, so that a stall of our own is not
 * held against the peer. */
void channel_tick(struct channel *channel);

/* Whether anything has come from the peer's host, be it a refusal. */
bool channel_is_answered(struct channel *channel);
struct evbuffer *channel_output(const struct channel *channel);
size_t channel_backlog(const struct channel *channel);
