/* `block`, `unblock` and `blocks`. */
#include "daemon/parts/blocks.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "lib/log.h"

enum {
	LONG_BLOCK_MS = 60000
};

/* Takes the reference to `blocks`. */
static int change(struct daemon *daemon, json_t *blocks, const struct request *request,
		  struct control_reply *reply, struct error *err)
{
	char key[BLOCK_KEY_SIZE];
	struct error unsaved;
	int result = blocks ? daemon_set_blocks(daemon, blocks, &unsaved, err)
			    : error_system(err, -ENOMEM, "cannot keep the change");

	json_decref(blocks);
	if (result)
		return result;
	log_event(LOG_NOTICE, "%s %s", request_name(request->command),
		  block_make_key(&request->prefix, request->service, key));
	control_notice(reply, unsaved.text);
	return 0;
}

/* A long block ends on a whole second, since many of those are written out much faster. */
static json_t *entry_for(int64_t milliseconds)
{
	double until = block_clock() + (double)milliseconds / 1e3;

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
	char key[BLOCK_KEY_SIZE];

	if (*request->service && !config_find_service(daemon->config, request->service))
		return daemon_no_service(request->service, err);
	block_make_key(&request->prefix, request->service, key);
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
		if (!block_parse_key(key, &block) || !covers(&block, request))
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

	if (!block_parse_key(key, &block))
		return NULL;
	line = json_pack("{ss ss?}", "prefix", PREFIX_TEXT(&block.prefix), "service",
			 block.service);
	if (json_object_get(entry, "until")) {
		double left = block_expiry(entry) - block_clock();

		json_object_set_new(line, "until", json_real(block_expiry(entry)));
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
