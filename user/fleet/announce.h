/* Host routes to the working service addresses, kept in a kernel table for a routing daemon to
 * export. They are blackhole routes of protocol ANNOUNCE_PROTOCOL, with a metric that follows from
 * the run directory; no other route is touched. Like forwarding, they outlast the daemon. */
#pragma once

#include <event2/event.h>

#include "lib/address.h"
#include "lib/error.h"

enum {
	ANNOUNCE_PROTOCOL = 114
};

struct announce;

/* Changes no route until the first announce_set(). */
int announce_new(struct event_base *base, const char *run_dir, struct announce **out,
		 struct error *err);
void announce_free(struct announce *announce);

/* Makes `table` hold exactly these, in any order and with repeats, and keeps it so: what fails or
 * is deleted is tried again every second. Table 0 removes all. Cheap when nothing has changed. */
int announce_set(struct announce *announce, uint32_t table, const struct address *addresses,
		 size_t count, struct error *err);

/* A withdrawn balancer has no routes, also after a restart. */
int announce_withdraw(struct announce *announce, bool withdrawn, struct error *err);
/* NULL, or why the last withdrawal or its end could not be stored, although it is in force. */
const char *announce_unsaved(const struct announce *announce);
bool announce_withdrawn(const struct announce *announce);

/* With no daemon: both remove the routes, and the second also keeps the next daemon from adding
 * them. */
int announce_clear(const char *run_dir, struct error *err);
int announce_withdraw_alone(const char *run_dir, struct error *err);
