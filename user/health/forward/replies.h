/* Finds the flow that an arriving packet belongs to, and hands it over. */
#pragma once

#include "health/forward/flow.h"
#include "health/forward/sockets.h"

/* `flows` is indexed by port, from FORWARD_FIRST_PORT. Anything unknown is ignored. */
void replies_deliver(struct flow *const flows[FORWARD_PORTS], const uint8_t *bytes, size_t size);
