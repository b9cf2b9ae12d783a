/* One conversation with a backend. A probe sees no difference between the two ways that it can go:
 * through a socket of the kernel's (direct.c), or in frames like the balancer's (forward/). */
#pragma once

#include <event2/event.h>

#include "health/spare_sockets.h"
#include "health/target.h"

enum channel_kind {
	CHANNEL_STREAM,   /* a TCP connection */
	CHANNEL_DATAGRAM, /* one UDP datagram, and its replies */
	CHANNEL_ECHO,     /* one ICMP echo request, and replies with the same payload */
};

#define CHANNEL_CLOSED "the server closed the connection"

enum {
	CHANNEL_MAX_PAYLOAD = 512,
	CHANNEL_ECHO_SIZE = 16
};

/* The caller fills in the first group, and keeps the whole in place until it is closed. Callbacks
 * come from the loop, and may close the channel. */
struct channel {
	enum channel_kind kind;
	const struct probe_target *target;
	const void *payload; /* a datagram, or the start of a stream; needed until it is sent */
	size_t payload_size;
	bool listens;                    /* a stream stays open, and what comes is reported */
	uint8_t echo[CHANNEL_ECHO_SIZE]; /* the payload of an echo request */
	/* A stream is connected and its payload sent, with no data; or data has come. */
	void (*answered)(struct channel *channel, const uint8_t *data, size_t size);
	/* Also when a stream that listens has ended. */
	void (*failed)(struct channel *channel, const struct probe_fault *fault);
	void *context;

	struct event *event;          /* direct */
	struct spare_sockets *spares; /* NULL: its socket is not one to use again */
	bool raw;
	struct flow *flow; /* forward */
};

/* What the kernel must be told, where its own choice would be wrong. Zeroes leave it the choice. */
struct direct_path {
	struct address source;
	uint32_t vrf;
};

/* Zero, or -1 with `fault` set and nothing to close. */
int direct_open(struct event_base *base, struct spare_sockets *spares, struct channel *channel,
		const struct direct_path *path, struct probe_fault *fault);
/* Gives away the socket of a connected stream that listens. */
int direct_take_socket(struct channel *channel);
/* Does nothing to a channel that direct_open() has not opened. */
void direct_close(struct channel *channel);

/* The ICMP or ICMPv6 message for an echo channel; returns its size. Only ICMP's has a checksum. */
size_t channel_echo_request(const struct channel *channel, uint16_t id,
			    uint8_t out[8 + CHANNEL_ECHO_SIZE]);
bool channel_is_echo_reply(const struct channel *channel, const uint8_t *icmp, size_t size);
