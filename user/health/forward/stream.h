/* The client's side of a TCP connection, as much of it as one request needs. */
#pragma once

#include "health/forward/flow.h"

/* Sends the SYN. Zero or negative errno; stream_close() is due either way. */
int stream_open(struct flow *flow);
/* Resets the connection. */
void stream_close(struct flow *flow);

/* Takes a segment of this flow. The flow may be gone afterwards. */
void stream_receive(struct flow *flow, const uint8_t *segment, size_t size);
/* Passes the stream's bytes to and from the one connection that `listener` will get. Owns it. */
int stream_relay(struct flow *flow, int listener);
