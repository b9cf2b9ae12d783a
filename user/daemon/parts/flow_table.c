/* Sweeps the flow table, and says when it is full. */
#include <inttypes.h>

#include "daemon/state.h"
#include "lib/clock.h"
#include "lib/log.h"

enum {
	FULL_TABLE_LOG_MS = 60000
};

struct flow_table {
	uint64_t full; /* that counter when it was last logged */
	int64_t logged;
};

static void log_full_table(struct daemon *daemon, struct flow_table *table)
{
	uint64_t count = dataplane_flow_table_full(daemon->dataplane);

	if (count == table->full ||
	    (table->logged && clock_now_ms() - table->logged < FULL_TABLE_LOG_MS))
		return;
	log_event(LOG_WARNING,
		  "the flow table is full: %" PRIu64 " packets were forwarded without a record, so "
		  "their flows may move at a change; raise max_flows (now %u)",
		  count - table->full, daemon->config->max_flows);
	table->full = count;
	table->logged = clock_now_ms();
}

static bool tick(struct daemon *daemon, void *self)
{
	struct flow_table *table = self;
	bool due;

	if (daemon->ticks == 1)
		table->full = dataplane_flow_table_full(daemon->dataplane);
	due = dataplane_tick(daemon->dataplane) && !daemon->stale;
	log_full_table(daemon, table);
	return due;
}

const struct part part_flow_table = { .size = sizeof(struct flow_table), .tick = tick };
