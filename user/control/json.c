/* JSON for replies. */
#include <stdlib.h>
#include <string.h>

#include "control/control.h"

static int add_piece(const char *text, size_t size, void *reply)
{
	return evbuffer_add(reply, text, size);
}

void control_add_json(struct evbuffer *reply, json_t *value)
{
	json_dump_callback(value ? value : json_null(), add_piece, reply, JSON_ENCODE_ANY);
	json_decref(value);
}

json_t *control_text(const char *text)
{
	json_t *value = json_string(text);
	char *plain = value ? NULL : strdup(text);

	for (char *at = plain; at && *at; at++)
		if (*at & 0x80)
			*at = '?';
	if (plain)
		value = json_string(plain);
	free(plain);
	return value;
}

void control_add_text(struct evbuffer *reply, const char *text)
{
	control_add_json(reply, control_text(text));
}

void control_set(struct control_reply *reply, const char *key, json_t *value)
{
	if (!reply->result)
		reply->result = json_object();
	json_object_set_new(reply->result, key, value);
}

void control_notice(struct control_reply *reply, const char *text)
{
	if (!text || !*text)
		return;
	if (!json_object_get(reply->result, "notices"))
		control_set(reply, "notices", json_array());
	json_array_append_new(json_object_get(reply->result, "notices"), control_text(text));
}

enum control_progress control_end_list(struct evbuffer *out)
{
	evbuffer_add_printf(out, "{\"end\": true}");
	return CONTROL_DONE;
}
