/* Tells the log which backends have lost their next hop, and which have one again. */
#pragma once

struct routes;

/* Logs what differs from the last call. */
void journal_next_hops(const struct routes *routes);
