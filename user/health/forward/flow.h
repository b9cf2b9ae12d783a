/* The state of one forwarded channel, shared by the files of this folder. */
#pragma once

#include "health/forward/forward.h"
#include "health/forward/packet.h"

struct flow {
	struct forwarder *forwarder;
	struct event_base *base;
	struct channel *channel;
	struct packet_ends ends;
	struct packet_route route;
	uint8_t protocol;
	uint16_t port; /* ours; of an echo, its id */
	uint16_t peer_port;
	int port_holder;
	struct stream *stream;
};

/* Sends a transport header and its payload. Zero or negative errno. */
int flow_send(const struct flow *flow, struct packet *packet);
/* Tells the channel's owner, who may close it. */
void flow_fail(struct flow *flow, enum probe_result result, const char *text);
