/* Cuts the IP packet at the end of a frame into fragments. Each gets a copy of the frame's link and
 * tunnel headers, so a backend needs to reassemble only after it has unwrapped them. That goes for
 * IPv6 too, where the balancer, as the packet's destination, adds the fragment header. */
#pragma once

#include "dataplane/dataplane.h"
#include "pieces.h"

/* `id` is for IPv6 that is no fragment yet. False unless every piece was sent. */
bool split_frame(const struct lb_oversize *note, const uint8_t *frame, uint32_t id,
		 piece_sender *send, void *context);
