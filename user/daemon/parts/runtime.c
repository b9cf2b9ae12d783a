/* Keeps the runtime changes to backends, in RUN_DIR/overrides.json. */
#include <errno.h>

#include "daemon/metrics/exposition.h"
#include "daemon/state.h"
#include "lib/state_file.h"

static bool is_sound(json_t *state)
{
	return overrides_are_sound(json_object_get(state, "services"));
}

static const struct state_file stored = {
	.name = "overrides.json",
	.version = 1,
	.contents = "the runtime changes to backends (drains, weights, additions and removals)",
	.is_sound = is_sound,
};

static int start(struct daemon *daemon, void *self, struct error *err)
{
	json_t *state;
	int result = state_file_adopt(&stored, daemon->options.run_dir, &state, err);

	(void)self;
	daemon->overrides = json_incref(json_object_get(state, "services")) ?: json_object();
	json_decref(state);
	return result;
}

static void store(const struct daemon *daemon, struct error *unsaved)
{
	json_t *state = json_pack("{s:O}", "services", daemon->overrides);

	if (!state_file_keep(&stored, daemon->options.run_dir, state, unsaved))
		*unsaved->text = '\0';
	json_decref(state);
}

/* The change is stored first: one that is in force is never lost to a kill. */
int daemon_set_overrides(struct daemon *daemon, json_t *overrides, struct config *next,
			 struct error *unsaved, struct error *err)
{
	json_t *before = daemon->overrides;
	int result;

	daemon->overrides = overrides;
	store(daemon, unsaved);
	result = next ? daemon_put_in_force(daemon, next, err) : daemon_reconcile(daemon, err);
	if (result) {
		daemon->overrides = before;
		store(daemon, unsaved);
		return result;
	}
	json_incref(overrides);
	json_decref(before);
	return 0;
}

int daemon_set_runtime(struct daemon *daemon, json_t *overrides, json_t *blocks, struct error *err)
{
	struct error logged;
	int result = 0;

	if (!overrides_are_sound(overrides) || !daemon_blocks_are_sound(blocks))
		return error_set(err, -EINVAL, "the runtime changes are malformed, or too many");
	if (!json_equal(blocks, daemon->blocks))
		result = daemon_set_blocks(daemon, blocks, &logged, err);
	if (!result && !json_equal(overrides, daemon->overrides))
		result = daemon_set_overrides(daemon, overrides, NULL, &logged, err);
	return result;
}

static void report(struct daemon *daemon, void *self, struct snapshot *snapshot)
{
	size_t count = json_array_size(daemon->override_notes);

	(void)self;
	snapshot_add_section(snapshot, "runtime_changes", json_integer((json_int_t)count));
	snapshot_add_section(snapshot, "overrides", json_incref(daemon->override_notes));
	metric_single(snapshot->metrics, "runtime_changes", "Backends changed at run time.", count);
}

static void stop(struct daemon *daemon, void *self)
{
	(void)self;
	json_decref(daemon->overrides);
	json_decref(daemon->override_notes);
	json_decref(daemon->next_override_notes);
}

const struct part part_runtime = { .start = start, .report = report, .stop = stop };
