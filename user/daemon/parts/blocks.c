/* Blocks: clients that are denied at run time. daemon->blocks, which RUN_DIR/blocks.json keeps, is
 *
 *   {"203.0.113.0/24": {}, "198.51.100.7/32 web": {"until": 1767225600.5}}
 *
 * A key is a prefix, and the name of a service unless the block is for all. "until" is Unix time.
 */
#include <errno.h>
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "daemon/metrics/exposition.h"
#include "daemon/state.h"
#include "dataplane/guard/guard.h"
#include "lib/log.h"
#include "lib/state_file.h"
#include "lib/text.h"

enum {
	KEY_SIZE = PREFIX_TEXT_SIZE + CONFIG_NAME_SIZE,
	LONG_BLOCK_MS = 60000,
};

struct blocks {
	double next_expiry;
};

static double unix_time(void)
{
	struct timespec now;

	clock_gettime(CLOCK_REALTIME, &now);
	return (double)now.tv_sec + (double)now.tv_nsec / 1e9;
}

static double expiry_of(const json_t *entry)
{
	const json_t *until = json_object_get(entry, "until");

	return until ? json_number_value(until) : INFINITY;
}

static const char *make_key(const struct prefix *prefix, const char *service, char key[KEY_SIZE])
{
	snprintf(key, KEY_SIZE, "%s%s%s", PREFIX_TEXT(prefix), *service ? " " : "", service);
	return key;
}

/* The service's name points into the key. */
static bool parse_key(const char *key, struct guard_block *out)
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
		    !parse_key(key, &block))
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
	double now = unix_time(), next_expiry = INFINITY;
	size_t count = 0;
	const char *key;
	json_t *entry;
	int result;

	if (!list)
		return error_system(err, -ENOMEM, "cannot set the blocks");
	json_object_foreach(blocks, key, entry) {
		if (expiry_of(entry) < next_expiry)
			next_expiry = expiry_of(entry);
		count += expiry_of(entry) > now && parse_key(key, &list[count]);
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
	double now = unix_time();
	struct error logged, err;
	json_t *left, *entry;
	const char *key;

	if (now < blocks->next_expiry)
		return false;
	left = json_object();
	json_object_foreach(daemon->blocks, key, entry)
		if (expiry_of(entry) > now)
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

/* Takes the reference to `blocks`. */
static int change(struct daemon *daemon, json_t *blocks, const struct request *request,
		  struct control_reply *reply, struct error *err)
{
	char key[KEY_SIZE];
	struct error unsaved;
	int result = blocks ? daemon_set_blocks(daemon, blocks, &unsaved, err)
			    : error_system(err, -ENOMEM, "cannot keep the change");

	json_decref(blocks);
	if (result)
		return result;
	log_event(LOG_NOTICE, "%s %s", request_name(request->command),
		  make_key(&request->prefix, request->service, key));
	control_notice(reply, unsaved.text);
	return 0;
}

/* A long block ends on a whole second, since many of those are written out much faster. */
static json_t *entry_for(int64_t milliseconds)
{
	double until = unix_time() + (double)milliseconds / 1e3;

	if (!milliseconds)
		return json_object();
	return json_pack("{so}", "until",
			 milliseconds < LONG_BLOCK_MS ? json_real(until)
						      : json_integer((json_int_t)until));
}

int request_block(struct daemon *daemon, const struct request *request, struct control_reply *reply,
		  struct error *err)
{
	json_t *blocks;
	char key[KEY_SIZE];

	if (*request->service && !config_find_service(daemon->config, request->service))
		return daemon_no_service(request->service, err);
	make_key(&request->prefix, request->service, key);
	if (json_object_size(daemon->blocks) >= GUARD_MAX_BLOCKS &&
	    !json_object_get(daemon->blocks, key))
		return error_set(err, -E2BIG,
				 "there are %d blocks, which is the limit; put lasting ones in a "
				 "`deny_file`",
				 GUARD_MAX_BLOCKS);
	blocks = json_copy(daemon->blocks);
	json_object_set_new(blocks, key, entry_for(request->milliseconds));
	return change(daemon, blocks, request, reply, err);
}

static bool covers(const struct guard_block *block, const struct request *request)
{
	return block->prefix.length <= request->prefix.length &&
	       prefix_contains(&block->prefix, &request->prefix.address) &&
	       (!block->service || !*request->service || !strcmp(block->service, request->service));
}

static bool is_meant(const struct guard_block *block, const struct request *request)
{
	return covers(block, request) && block->prefix.length == request->prefix.length &&
	       (block->service || !*request->service);
}

/* With no service, it lifts the prefix's blocks for every service. */
int request_unblock(struct daemon *daemon, const struct request *request,
		    struct control_reply *reply, struct error *err)
{
	json_t *left = json_copy(daemon->blocks), *entry;
	struct error wider = { "" };
	struct guard_block block;
	const char *key;

	json_object_foreach(daemon->blocks, key, entry) {
		if (!parse_key(key, &block) || !covers(&block, request))
			continue;
		if (is_meant(&block, request))
			json_object_del(left, key);
		else
			error_set(&wider, 0, "%s stays blocked by the wider block %s",
				  PREFIX_TEXT(&request->prefix), key);
	}
	if (left && json_object_size(left) == json_object_size(daemon->blocks)) {
		json_decref(left);
		return error_set(err, -ENOENT, "there is no such block of %s; %s",
				 PREFIX_TEXT(&request->prefix),
				 *wider.text ? wider.text : "`ringlb blocks` lists them");
	}
	control_notice(reply, wider.text);
	return change(daemon, left, request, reply, err);
}

struct listing {
	json_t *blocks; /* never changed, only replaced */
	void *next;
};

static json_t *describe(const char *key, const json_t *entry)
{
	struct guard_block block;
	json_t *line;

	if (!parse_key(key, &block))
		return NULL;
	line = json_pack("{ss ss?}", "prefix", PREFIX_TEXT(&block.prefix), "service",
			 block.service);
	if (json_object_get(entry, "until")) {
		double left = expiry_of(entry) - unix_time();

		json_object_set_new(line, "until", json_real(expiry_of(entry)));
		json_object_set_new(line, "left", json_real(left > 0 ? left : 0));
	}
	return line;
}

static enum control_progress list_more(void *state, struct evbuffer *out)
{
	struct listing *listing = state;

	for (; listing->next;
	     listing->next = json_object_iter_next(listing->blocks, listing->next)) {
		if (evbuffer_get_length(out) >= CONTROL_PIECE_BYTES)
			return CONTROL_MORE;
		control_add_json(out, describe(json_object_iter_key(listing->next),
					       json_object_iter_value(listing->next)));
		evbuffer_add(out, "\n", 1);
	}
	return control_end_list(out);
}

static void list_release(void *state)
{
	json_decref(((struct listing *)state)->blocks);
	free(state);
}

int request_blocks(struct daemon *daemon, const struct request *request,
		   struct control_reply *reply, struct error *err)
{
	struct listing *listing = malloc(sizeof(*listing));

	(void)request;
	if (!listing)
		return error_system(err, -ENOMEM, "cannot list the blocks");
	*listing =
		(struct listing){ json_incref(daemon->blocks), json_object_iter(daemon->blocks) };
	reply->stream = (struct control_stream){ list_more, list_release, listing };
	return 0;
}
