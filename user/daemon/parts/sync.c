/* Shares state with the peers: the daemon's side of sync/sync.h. */
#include "sync/sync.h"

#include <errno.h>
#include <string.h>

#include "daemon/parts/sync_report.h"
#include "daemon/parts/vrrp_check.h"
#include "daemon/state.h"
#include "sync/runtime_keys.h"

struct sync_part {
	struct daemon *daemon;
	struct sync *sync;
	json_t *overrides, *blocks; /* as last given to sync; the daemon replaces them whole */
	bool config_is_new;
};

static void keep(json_t **kept, json_t *value)
{
	json_incref(value);
	json_decref(*kept);
	*kept = value;
}

static json_t *runtime(void *context, bool always)
{
	struct sync_part *part = context;
	const struct daemon *daemon = part->daemon;

	if (!always && part->overrides == daemon->overrides && part->blocks == daemon->blocks)
		return NULL;
	keep(&part->overrides, daemon->overrides);
	keep(&part->blocks, daemon->blocks);
	return runtime_keys_flatten(daemon->overrides, daemon->blocks);
}

static int edit_runtime(void *context, json_t *edits, struct error *err)
{
	struct sync_part *part = context;
	json_t *overrides = json_deep_copy(part->daemon->overrides);
	json_t *blocks = json_copy(part->daemon->blocks);
	int result;

	runtime_keys_edit(edits, overrides, blocks);
	result = daemon_set_runtime(part->daemon, overrides, blocks, err);
	json_decref(overrides);
	json_decref(blocks);
	return result;
}

static int reconcile(void *context, struct error *err)
{
	const struct sync_part *part = context;

	return daemon_reconcile(part->daemon, err);
}

static void refresh(void *context)
{
	const struct sync_part *part = context;

	daemon_refresh(part->daemon);
}

static bool awaits_verdicts(void *context)
{
	const struct sync_part *part = context;
	const struct config *config = part->daemon->config;
	struct health_verdict verdict;

	for (size_t i = 0; i < config->service_count; i++)
		for (size_t j = 0; j < config->services[i].backend_count; j++) {
			health_verdict(part->daemon->health, i, j, &verdict);
			if (verdict.health == HEALTH_UNKNOWN)
				return true;
		}
	return false;
}

static bool is_ready(void *context)
{
	const struct sync_part *part = context;
	struct snapshot_source source = { 0 };

	daemon_describe(part->daemon, &source);
	return !snapshot_unready(&source);
}

static int reconfigure(struct daemon *daemon, void *self, const struct config *file,
		       struct error *err)
{
	const struct sync_part *part = self;

	(void)daemon;
	return sync_configure(part->sync, file, err);
}

static int start(struct daemon *daemon, void *self, struct error *err)
{
	const struct sync_host host = { .base = daemon->base,
					.dataplane = daemon->dataplane,
					.run_dir = daemon->options.run_dir,
					.context = self,
					.runtime = runtime,
					.edit_runtime = edit_runtime,
					.reconcile = reconcile,
					.refresh = refresh,
					.awaits_verdicts = awaits_verdicts,
					.is_ready = is_ready };
	struct sync_part *part = self;

	part->daemon = daemon;
	part->sync = sync_new(&host);
	if (!part->sync)
		return error_system(err, -ENOMEM, "cannot start");
	return sync_configure(part->sync, daemon->file, err);
}

static void amend(struct daemon *daemon, void *self, struct config *desired)
{
	struct sync_part *part = self;

	(void)daemon;
	sync_amend(part->sync, desired);
}

static int follow(struct daemon *daemon, void *self, const struct config *next, struct error *err)
{
	struct sync_part *part = self;

	(void)daemon;
	(void)next;
	(void)err;
	part->config_is_new = true;
	return 0;
}

static void applied(struct daemon *daemon, void *self)
{
	struct sync_part *part = self;

	sync_applied(part->sync, daemon->config, part->config_is_new);
	part->config_is_new = false;
}

static const char *unready(struct daemon *daemon, void *self)
{
	const struct sync_part *part = self;

	(void)daemon;
	return sync_is_catching_up(part->sync) ? "it has not caught up with its peers yet" : NULL;
}

static void report(struct daemon *daemon, void *self, struct snapshot *snapshot)
{
	const struct sync_part *part = self;
	struct sync_report state;

	sync_report(part->sync, &state);
	if (state.on)
		sync_report_to(snapshot, &state, daemon->config);
}

static bool serve(struct daemon *daemon, void *self, struct evhttp_request *request,
		  const char *path)
{
	const struct sync_part *part = self;
	struct sync_report state;

	if (strcmp(path, VRRP_CHECK_PATH) != 0)
		return false;
	sync_report(part->sync, &state);
	vrrp_check_answer(daemon, &state, request);
	return true;
}

static void stop(struct daemon *daemon, void *self)
{
	struct sync_part *part = self;

	(void)daemon;
	sync_free(part->sync);
	json_decref(part->overrides);
	json_decref(part->blocks);
}

const struct part part_sync = { .size = sizeof(struct sync_part),
				.start = start,
				.reconfigure = reconfigure,
				.amend = amend,
				.follow = follow,
				.applied = applied,
				.unready = unready,
				.report = report,
				.serve = serve,
				.stop = stop };
