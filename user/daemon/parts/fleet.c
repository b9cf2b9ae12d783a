/* Follows the services and backends in etcd, and reports there what is in force. */
#include "daemon/metrics/exposition.h"
#include "daemon/state.h"
#include "lib/log.h"

static int on_fleet_change(void *daemon, struct error *err)
{
	return daemon_reconcile(daemon, err);
}

static int open_fleet(struct daemon *daemon, struct fleet **out, struct error *err)
{
	const struct fleet_callbacks callbacks = { on_fleet_change, daemon };

	*out = NULL;
	if (!daemon->file->etcd.endpoint_count)
		return 0;
	return fleet_new(daemon->base, daemon->file, daemon->options.run_dir, &callbacks, out, err);
}

int daemon_reconcile_with_new_fleet(struct daemon *daemon, struct error *err)
{
	int result;

	do
		result = daemon_reconcile(daemon, err);
	while (result && daemon->fleet && fleet_refuse(daemon->fleet, err));
	return result;
}

int daemon_switch_fleet(struct daemon *daemon, struct error *err)
{
	struct fleet *previous = daemon->fleet;
	int result;

	if (previous ? fleet_matches(previous, daemon->file) : !daemon->file->etcd.endpoint_count)
		return daemon_reconcile(daemon, err);
	result = open_fleet(daemon, &daemon->fleet, err);
	if (!result)
		result = daemon_reconcile_with_new_fleet(daemon, err);
	fleet_free(result ? daemon->fleet : previous);
	if (result)
		daemon->fleet = previous;
	return result;
}

void daemon_replay_history(struct daemon *daemon)
{
	for (size_t i = 0; daemon->fleet && i < fleet_history_count(daemon->fleet); i++) {
		struct dataplane_desired desired = { .history = true };
		struct config *past;
		struct error err;

		if (fleet_history(daemon->fleet, i, daemon->file, &past))
			continue;
		desired.config = past;
		if (dataplane_apply(daemon->dataplane, &desired, &err))
			log_event(LOG_WARNING, "left out an earlier membership: %s", err.text);
		config_free(past);
	}
}

static int start(struct daemon *daemon, void *self, struct error *err)
{
	(void)self;
	return open_fleet(daemon, &daemon->fleet, err);
}

static void applied(struct daemon *daemon, void *self)
{
	const struct config *config = daemon->config;
	json_t *digests;

	(void)self;
	if (!daemon->fleet)
		return;
	digests = json_object();
	for (size_t i = 0; i < config->service_count; i++)
		json_object_set_new(digests, config->services[i].name,
				    json_string(dataplane_digest(daemon->dataplane, config, i)));
	fleet_report(daemon->fleet, digests);
}

static void report(struct daemon *daemon, void *self, struct snapshot *snapshot)
{
	json_t *status;

	(void)self;
	if (!daemon->fleet)
		return;
	status = fleet_status(daemon->fleet);
	metric_single(snapshot->metrics, "etcd_connected", "1 while etcd answers.",
		      json_is_true(json_object_get(status, "connected")));
	snapshot_add_section(snapshot, "fleet", status);
}

static void stop(struct daemon *daemon, void *self)
{
	(void)self;
	fleet_free(daemon->fleet);
}

const struct part part_fleet = {
	.start = start, .applied = applied, .report = report, .stop = stop
};
