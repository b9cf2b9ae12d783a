/* Sweeps the flow table, and says what it holds and when it is overloaded. */
#include <inttypes.h>

#include "daemon/metrics/exposition.h"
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

static void report_counts(const struct daemon *daemon, struct snapshot *snapshot)
{
	struct flow_counts counts;

	flow_counts(daemon->dataplane, &counts);
	snapshot_add_section(snapshot, "open_flows", json_integer((json_int_t)counts.open));
	snapshot_add_section(snapshot, "closing_flows", json_integer((json_int_t)counts.closing));
	snapshot_add_section(snapshot, "persistent_clients",
			     json_integer((json_int_t)counts.clients));
	metric_single(snapshot->metrics, "open_flows", "Open flows on record, over all backends.",
		      counts.open);
	metric_single(snapshot->metrics, "persistent_clients", "Clients that keep their backend.",
		      counts.clients);
}

static void report_pressure(const struct daemon *daemon, struct snapshot *snapshot)
{
	struct evbuffer *out = snapshot->metrics;
	struct flow_pressure pressure;

	flow_pressure(daemon->dataplane, &pressure);
	snapshot_add_section(snapshot, "overload",
			     json_pack("{sb sI sI}", "now", pressure.overloaded, "displaced",
				       (json_int_t)pressure.displaced, "shed",
				       (json_int_t)pressure.shed));
	metric_single(out, "flow_table_overloaded", "1 while more flows come than the table holds.",
		      pressure.overloaded);
	metric_single(out, "flow_table_displaced_total",
		      "Records of closing or unconfirmed flows that gave way.", pressure.displaced);
	metric_single(out, "flow_table_shed_total", "First packets left unrecorded under overload.",
		      pressure.shed);
	if (pressure.overloaded)
		snapshot_warn(snapshot,
			      "the flow table is overloaded, so closing and unconfirmed flows give "
			      "way; unless this is a flood, raise max_flows (now %u)",
			      daemon->config->max_flows);
}

static void report(struct daemon *daemon, void *self, struct snapshot *snapshot)
{
	(void)self;
	report_counts(daemon, snapshot);
	report_pressure(daemon, snapshot);
}

const struct part part_flow_table = { .size = sizeof(struct flow_table),
				      .tick = tick,
				      .report = report };
