/* Runtime changes between the daemon, the ledger and the peers. RUN_DIR/sync.json keeps the ledger
 * and the guests for the next daemon. */
#include <stdlib.h>
#include <string.h>

#include "lib/clock.h"
#include "lib/log.h"
#include "lib/state_file.h"
#include "lib/text.h"
#include "sync/state.h"

static const struct state_file file = {
	.name = "sync.json",
	.version = 1,
	.contents = "the ages of the runtime changes and the peers' backends",
};

enum {
	ENTRIES_IN_A_MESSAGE = 256,
	MAX_CHANGES_SIZE = 1 << 20,
	CHANGES_BACKLOG = 256 << 10,
	PRUNE_TICKS = 60 * TICKS_IN_A_SECOND,
};

/* How long a removal is remembered, so that a peer's older word does not undo it. */
#define KEEP_WITH_ALL_PEERS_MS INT64_C(3600000)
#define KEEP_WITH_ONE_AWAY_MS (KEEP_WITH_ALL_PEERS_MS * 24 * 30)

static struct ledger_time now(void)
{
	struct timespec wall;

	clock_gettime(CLOCK_REALTIME, &wall);
	return (struct ledger_time){ .steady = clock_now_ms(),
				     .wall = (int64_t)wall.tv_sec * 1000 + wall.tv_nsec / 1000000 };
}

void runtime_start(struct sync *sync)
{
	json_t *saved = NULL, *state = sync->host.runtime(sync->host.context, true);
	struct error err;

	if (state_file_adopt(&file, sync->host.run_dir, &saved, &err))
		log_event(LOG_WARNING, "sync: %s; the peers' runtime changes count as the later",
			  err.text);
	sync->ledger = ledger_new(json_object_get(saved, "ledger"), state, now());
	sync->edits = json_object();
	guests_restore(sync, json_object_get(saved, "guests"));
	sync->unsaved = true;
	json_decref(saved);
	json_decref(state);
}

void runtime_forget(struct sync *sync)
{
	struct error logged;

	ledger_free(sync->ledger);
	json_decref(sync->edits);
	sync->ledger = NULL;
	sync->edits = NULL;
	item_set_clear(&sync->guests, free);
	state_file_keep(&file, sync->host.run_dir, NULL, &logged);
}

void runtime_save(struct sync *sync)
{
	struct error logged;
	json_t *state;

	if (!sync->unsaved || !sync->ledger)
		return;
	state = json_pack("{s:o, s:o}", "ledger", ledger_save(sync->ledger, now()), "guests",
			  guests_save(sync));
	state_file_keep(&file, sync->host.run_dir, state, &logged);
	sync->unsaved = false;
	json_decref(state);
}

/* Takes `news`. All peers are told, since one may not reach another. */
static void spread(struct sync *sync, json_t *news)
{
	if (json_object_size(news)) {
		FOR_EACH_PEER(peer, sync)
			if (peer->out.open)
				json_object_update(peer->out.changes, news);
		sync->unsaved = true;
		sync_wake(sync);
	}
	json_decref(news);
}

void runtime_observe(struct sync *sync)
{
	json_t *state = sync->host.runtime(sync->host.context, false), *news, *value;
	const char *key;

	if (!state)
		return;
	news = json_object();
	ledger_observe(sync->ledger, state, news, now());
	json_object_foreach(news, key, value)
		json_object_del(sync->edits, key);
	spread(sync, news);
	json_decref(state);
}

void runtime_send(struct peer *peer)
{
	struct sender *out = &peer->out;

	while (json_object_size(out->changes) && channel_backlog(out->channel) < CHANGES_BACKLOG) {
		json_t *entries = ledger_export(peer->sync->ledger, out->changes,
						ENTRIES_IN_A_MESSAGE, now());
		char *text = json_dumps(entries, JSON_COMPACT);

		if (text)
			message_write(channel_output(out->channel), MESSAGE_CHANGES, text,
				      strlen(text));
		free(text);
		json_decref(entries);
	}
}

bool runtime_take(struct peer *peer, struct message *body)
{
	size_t size = body->end - body->at;
	json_t *entries =
		size <= MAX_CHANGES_SIZE ? json_loadb((const char *)body->at, size, 0, NULL) : NULL;
	bool valid = ledger_is_export(entries);
	struct sync *sync = peer->sync;

	if (valid) {
		json_t *news = json_object();

		runtime_observe(sync);
		ledger_merge(sync->ledger, entries, news, sync->edits, now());
		spread(sync, news);
	}
	json_decref(entries);
	return valid;
}

/* So that one that is refused does not take the others with it. */
static void apply_one_by_one(struct sync *sync)
{
	const char *key;
	struct error err;
	json_t *value;

	json_object_foreach(sync->edits, key, value) {
		json_t *edit = json_pack("{s:O}", key, value);

		if (sync->host.edit_runtime(sync->host.context, edit, &err))
			log_event(LOG_ERR, "sync: left out a peer's runtime change, %s: %s",
				  QUOTED(key), err.text);
		json_decref(edit);
	}
}

void runtime_apply_edits(struct sync *sync)
{
	struct error err;
	json_t *state;

	if (!json_object_size(sync->edits))
		return;
	runtime_observe(sync);
	if (sync->host.edit_runtime(sync->host.context, sync->edits, &err))
		apply_one_by_one(sync);
	json_object_clear(sync->edits);
	state = sync->host.runtime(sync->host.context, true);
	ledger_accept(sync->ledger, state);
	json_decref(state);
}

void runtime_tick(struct sync *sync)
{
	bool all_there = true;

	FOR_EACH_PEER(peer, sync)
		all_there &= peer_is_connected(peer) && peer->out.caught_up && peer->in.caught_up;
	if (sync->ticks % PRUNE_TICKS == 0)
		ledger_prune(sync->ledger,
			     all_there ? KEEP_WITH_ALL_PEERS_MS : KEEP_WITH_ONE_AWAY_MS, now());
	runtime_save(sync);
}
