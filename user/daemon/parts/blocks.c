/* Keeps the blocks in force and on file, and lifts those that expire. */
#include <errno.h>
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "daemon/metrics/exposition.h"
#include "daemon/parts/blocks.h"
#include "lib/log.h"
#include "lib/state_file.h"

struct blocks {
	double next_expiry;
};

double block_clock(void)
{
	struct timespec now;

	clock_gettime(CLOCK_REALTIME, &now);
	return (double)now.tv_sec + (double)now.tv_nsec / 1e9;
}

double block_expiry(const json_t *entry)
{
	const json_t *until = json_object_get(entry, "until");

	return until ? json_number_value(until) : INFINITY;
}

const char *block_make_key(const struct prefix *prefix, const char *service,
			   char key[BLOCK_KEY_SIZE])
{
	snprintf(key, BLOCK_KEY_SIZE, "%s%s%s", PREFIX_TEXT(prefix), *service ? " " : "", service);
	return key;
}

bool block_parse_key(const char *key, struct guard_block *out)
{
	size_t length = strcspn(key, " ");
	char prefix[PREFIX_TEXT_SIZE];

	out->service = key[length] ? key + length + 1 : NULL;
	if (length >= sizeof(prefix) || strlen(key + length) > CONFIG_NAME_SIZE)
		return false;
	snprintf(prefix, sizeof(prefix), "%.*s", (int)length, key);
	return !address_parse_prefix(prefix, &out->prefix);
}

bool daemon_blocks_are_sound(json_t *blocks)
{
	struct guard_block block;
	const char *key;
	json_t *entry;

	json_object_foreach(blocks, key, entry) {
		const json_t *until = json_object_get(entry, "until");

		if (!json_is_object(entry) || (until && !json_is_number(until)) ||
		    !block_parse_key(key, &block))
			return false;
	}
	return json_is_object(blocks) && json_object_size(blocks) <= GUARD_MAX_BLOCKS;
}

static bool is_sound(json_t *state)
{
	return daemon_blocks_are_sound(json_object_get(state, "blocks"));
}

static const struct state_file stored = {
	.name = "blocks.json", .version = 1, .contents = "the blocks", .is_sound = is_sound
};

/* Hands the data plane those that have not expired, for its next change. */
static int hand_over(struct daemon *daemon, json_t *blocks, struct error *err)
{
	struct guard_block *list = calloc(json_object_size(blocks) + 1, sizeof(*list));
	double now = block_clock(), next_expiry = INFINITY;
	size_t count = 0;
	const char *key;
	json_t *entry;
	int result;

	if (!list)
		return error_system(err, -ENOMEM, "cannot set the blocks");
	json_object_foreach(blocks, key, entry) {
		if (block_expiry(entry) < next_expiry)
			next_expiry = block_expiry(entry);
		count += block_expiry(entry) > now && block_parse_key(key, &list[count]);
	}
	result = guard_set_blocks(daemon->dataplane, list, count, err);
	if (!result)
		((struct blocks *)PART_SELF(daemon, blocks))->next_expiry = next_expiry;
	free(list);
	return result;
}

/* Unlike a change to a backend, a block is stored after it is in force, which is the urgent part.
 */
int daemon_set_blocks(struct daemon *daemon, json_t *blocks, struct error *unsaved,
		      struct error *err)
{
	json_t *before = daemon->blocks, *state;
	int result = hand_over(daemon, blocks, err);

	if (result)
		return result;
	daemon->blocks = blocks;
	result = daemon_apply_again(daemon, err);
	if (result) {
		daemon->blocks = before;
		hand_over(daemon, before, unsaved);
		return result;
	}
	json_incref(blocks);
	json_decref(before);
	state = json_pack("{s:O}", "blocks", blocks);
	if (!state_file_keep(&stored, daemon->options.run_dir, state, unsaved))
		*unsaved->text = '\0';
	json_decref(state);
	return 0;
}

static int start(struct daemon *daemon, void *self, struct error *err)
{
	json_t *state;
	int result = state_file_adopt(&stored, daemon->options.run_dir, &state, err);

	(void)self;
	daemon->blocks = json_incref(json_object_get(state, "blocks")) ?: json_object();
	json_decref(state);
	return result ?: hand_over(daemon, daemon->blocks, err);
}

static bool tick(struct daemon *daemon, void *self)
{
	const struct blocks *blocks = self;
	double now = block_clock();
	struct error logged, err;
	json_t *left, *entry;
	const char *key;

	if (now < blocks->next_expiry)
		return false;
	left = json_object();
	json_object_foreach(daemon->blocks, key, entry)
		if (block_expiry(entry) > now)
			json_object_set(left, key, entry);
		else
			log_event(LOG_INFO, "the block of %s has expired", key);
	if (left && daemon_set_blocks(daemon, left, &logged, &err))
		log_event(LOG_ERR, "cannot lift the expired blocks: %s", err.text);
	json_decref(left);
	return false;
}

static void report(struct daemon *daemon, void *self, struct snapshot *snapshot)
{
	size_t count = json_object_size(daemon->blocks);

	(void)self;
	snapshot_add_section(snapshot, "blocks", json_integer((json_int_t)count));
	metric_single(snapshot->metrics, "blocks", "Blocks set with `ringlb block`.", count);
}

static void stop(struct daemon *daemon, void *self)
{
	(void)self;
	json_decref(daemon->blocks);
}

const struct part part_blocks = {
	.size = sizeof(struct blocks),
	.start = start,
	.tick = tick,
	.report = report,
	.stop = stop,
};
