/* Tells the log which backends have lost their next hop, and which have one again. */
#pragma once

struct routes;

/* Logs what differs from the last call. */
void next_hop_log_changes(const struct routes *routes);
