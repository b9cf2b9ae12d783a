/* The `sync` section, and the key that it names. No message shows the key. */
#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "config/sections.h"
#include "lib/text.h"

enum {
	PEERS,
	PORT,
	KEY,
	KEY_FILE,
	KEY_COUNT
};

enum {
	SHORTEST_KEY = 8
};

static const char *const keys[KEY_COUNT + 1] = {
	[PEERS] = "peers",
	[PORT] = "port",
	[KEY] = "key",
	[KEY_FILE] = "key_file",
};
const struct schema sync_schema = { .what = "the sync section", .keys = keys };

static void read_peers(struct reader *r, struct field list, struct config_sync *sync)
{
	sync->peer_count = read_distinct_addresses(r, list, sync->peers, CONFIG_MAX_PEERS);
	if (list.node && sync->peer_count < 2)
		reader_refuse(r, list,
			      "has fewer than two addresses; list every peer, this host too");
	for (size_t i = 1; i < sync->peer_count; i++)
		if (sync->peers[i].family != sync->peers[0].family)
			reader_refuse(
				r, read_nth(list, i),
				"is not of the first peer's family; use IPv4 for all, or IPv6");
}

void read_sync(struct reader *r, struct field field, struct config_sync *sync)
{
	struct field fields[KEY_COUNT];

	if (read_is_off(field))
		return;
	read_mapping(r, field.node, &sync_schema, fields);
	read_require(r, field.node, fields[PEERS], "[10.0.2.11, 10.0.2.12]");
	read_peers(r, fields[PEERS], sync);
	sync->port = read_number(r, fields[PORT], 1, UINT16_MAX, sync->port);
	read_data(r, fields[KEY], sync->key, sizeof(sync->key));
	read_text(r, fields[KEY_FILE], sync->key_file, sizeof(sync->key_file));
	if (!fields[KEY].node && !fields[KEY_FILE].node)
		reader_fail(
			r, field.node,
			"the peers have no key; add \"key\" with a long secret, or \"key_file\"");
	if (fields[KEY].node && fields[KEY_FILE].node)
		reader_refuse(r, fields[KEY_FILE], "stands beside key; keep one of them");
	if (fields[KEY].node && strlen(sync->key) < SHORTEST_KEY)
		reader_fail(r, fields[KEY].node,
			    "key has fewer than %d bytes; make one with `openssl rand -hex 32`",
			    SHORTEST_KEY);
}

int config_sync_key(const struct config_sync *sync, char key[CONFIG_TEXT_SIZE], struct error *err)
{
	size_t length;
	char *text;
	int code;

	memcpy(key, sync->key, CONFIG_TEXT_SIZE);
	if (!*sync->key_file)
		return 0;
	code = text_load_regular(sync->key_file, TEXT_MAX_SIZE, &text, err);
	if (code)
		return code;
	for (length = strlen(text); length && strchr(" \t\n", text[length - 1]);)
		length--;
	if (length < SHORTEST_KEY || length >= CONFIG_TEXT_SIZE || strstr(text, TEXT_UNREADABLE))
		code = error_set(err, -EINVAL,
				 "%s: the key is not text of %d to %d bytes; make one with "
				 "`openssl rand -hex 32`",
				 sync->key_file, SHORTEST_KEY, CONFIG_TEXT_SIZE - 1);
	else
		memcpy(key, text, length);
	free(text);
	return code;
}
