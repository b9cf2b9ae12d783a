/* Keeps the runtime changes to backends, in RUN_DIR/overrides.json. */
#include <errno.h>

#include "daemon/metrics/exposition.h"
#include "daemon/state.h"
#include "lib/log.h"
#include "lib/state_file.h"

enum {
	MOST_LOGGED = 20
};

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

/* Logs the first few keys of `one` that `other` lacks, or with `changed` has otherwise. */
static void log_keys(const char *what, json_t *one, const json_t *other, bool changed)
{
	size_t count = 0;
	const char *key;
	json_t *value;

	json_object_foreach(one, key, value) {
		const json_t *twin = json_object_get(other, key);

		if ((!twin || (changed && !json_equal(value, twin))) && ++count <= MOST_LOGGED)
			log_event(LOG_NOTICE, "from a peer: %s %s", what, key);
	}
	if (count > MOST_LOGGED)
		log_event(LOG_NOTICE, "from a peer: %zu more of those", count - MOST_LOGGED);
}

static int take_blocks(struct daemon *daemon, json_t *blocks, struct error *err)
{
	struct error logged;

	if (json_equal(blocks, daemon->blocks))
		return 0;
	log_keys("block", blocks, daemon->blocks, true);
	log_keys("unblock", daemon->blocks, blocks, false);
	return daemon_set_blocks(daemon, blocks, &logged, err);
}

static int take_overrides(struct daemon *daemon, json_t *overrides, struct error *err)
{
	struct error logged;

	if (json_equal(overrides, daemon->overrides))
		return 0;
	log_keys("changes to the backends of service", overrides, daemon->overrides, true);
	log_keys("backend reset", daemon->overrides, overrides, false);
	return daemon_set_overrides(daemon, overrides, NULL, &logged, err);
}

int daemon_set_runtime(struct daemon *daemon, json_t *overrides, json_t *blocks, struct error *err)
{
	if (!overrides_are_sound(overrides) || !daemon_blocks_are_sound(blocks))
		return error_set(err, -EINVAL, "the runtime changes are malformed, or too many");
	return take_blocks(daemon, blocks, err) ?: take_overrides(daemon, overrides, err);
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
