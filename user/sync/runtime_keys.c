#include "sync/runtime_keys.h"

#include <stdio.h>
#include <string.h>

#define BLOCK "block "

enum {
	KEY_SIZE = 512
};

static void flatten_service(json_t *flat, const char *service, json_t *backends)
{
	const char *backend, *field;
	json_t *fields, *value;
	char key[KEY_SIZE];

	json_object_foreach(backends, backend, fields)
		json_object_foreach(fields, field, value) {
			snprintf(key, sizeof(key), "backend %s %s %s", backend, field, service);
			json_object_set(flat, key, value);
		}
}

json_t *runtime_keys_flatten(json_t *overrides, json_t *blocks)
{
	json_t *flat = json_object(), *value;
	char key[KEY_SIZE];
	const char *name;

	json_object_foreach(overrides, name, value)
		flatten_service(flat, name, value);
	json_object_foreach(blocks, name, value) {
		snprintf(key, sizeof(key), BLOCK "%s", name);
		json_object_set(flat, key, value);
	}
	return flat;
}

/* Sets or removes the value at the end of a path. No empty object is left on the way. */
static void edit_path(json_t *object, const char *const *path, size_t depth, json_t *value)
{
	json_t *along[4] = { object };

	for (size_t i = 1; i < depth; i++) {
		if (!json_is_object(json_object_get(along[i - 1], path[i - 1])))
			json_object_set_new(along[i - 1], path[i - 1], json_object());
		along[i] = json_object_get(along[i - 1], path[i - 1]);
	}
	if (!json_is_null(value)) {
		json_object_set(along[depth - 1], path[depth - 1], value);
		return;
	}
	do
		json_object_del(along[depth - 1], path[depth - 1]);
	while (--depth && !json_object_size(along[depth]));
}

void runtime_keys_edit(json_t *edits, json_t *overrides, json_t *blocks)
{
	const char *key;
	json_t *value;

	json_object_foreach(edits, key, value) {
		char backend[64], field[32];
		int end = 0;

		if (!strncmp(key, BLOCK, strlen(BLOCK)))
			edit_path(blocks, (const char *[]){ key + strlen(BLOCK) }, 1, value);
		else if (sscanf(key, "backend %63s %31s%n", backend, field, &end) == 2 &&
			 key[end] == ' ')
			edit_path(overrides, (const char *[]){ key + end + 1, backend, field }, 3,
				  value);
	}
}
