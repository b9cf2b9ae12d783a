/* Runs the health checks. */
#include "daemon/metrics/exposition.h"
#include "daemon/state.h"

static int start(struct daemon *daemon, void *self, struct error *err)
{
	(void)self;
	return health_new(daemon->base, daemon->routes, daemon->options.run_dir, daemon_on_change,
			  daemon, &daemon->health, err);
}

static int follow(struct daemon *daemon, void *self, const struct config *next, struct error *err)
{
	(void)self;
	return health_follow(daemon->health, next, err);
}

static void report(struct daemon *daemon, void *self, struct snapshot *snapshot)
{
	struct evbuffer *out = snapshot->metrics;
	struct health_totals totals;

	(void)self;
	health_totals(daemon->health, &totals);
	metric_single(out, "health_checks", "Distinct health checks.", totals.checks);
	metric_head(out, "health_probes_total", "Probes, by result.");
	metric_labelled(out, "health_probes_total", "result", "passed", totals.passed);
	metric_labelled(out, "health_probes_total", "result", "failed", totals.failed);
	metric_labelled(out, "health_probes_total", "result", "postponed", totals.postponed);
}

static void stop(struct daemon *daemon, void *self)
{
	(void)self;
	health_free(daemon->health);
}

const struct part part_health = {
	.start = start, .follow = follow, .report = report, .stop = stop
};
