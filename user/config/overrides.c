#include "config/overrides.h"

#include <errno.h>
#include <stdio.h>
#include <string.h>

#include "lib/log.h"
#include "lib/state_file.h"
#include "lib/text.h"

#define FILE_NAME "overrides.json"

enum {
	VERSION = 1
};

int overrides_load(const char *run_dir, json_t **out, struct error *err)
{
	json_t *state, *services;
	int result = state_file_load(run_dir, FILE_NAME, VERSION, &state, err);

	if (result)
		return result;
	services = json_object_get(state, "services");
	*out = json_is_object(services) ? json_incref(services) : json_object();
	json_decref(state);
	return 0;
}

int overrides_save(const char *run_dir, json_t *overrides, struct error *err)
{
	json_t *state = json_pack("{s:O}", "services", overrides);
	int result = state_file_save(run_dir, FILE_NAME, VERSION, state, err);

	json_decref(state);
	return result;
}

static int check_target(const struct override_change *change, const struct config *config,
			struct error *err)
{
	const struct config_service *service = config_find_service(config, change->service);
	bool is_member = service && config_find_backend(service, &change->address);

	if (!service)
		return error_set(err, -ENOENT, "no service %s; `ringlb status` lists them",
				 QUOTED(change->service));
	if (is_member && change->verb == OVERRIDE_ADD)
		return error_set(err, -EEXIST,
				 "service %s already has the backend %s; `ringlb backend weight` "
				 "and `ringlb backend enable` change one",
				 QUOTED(change->service), ADDRESS_TEXT(&change->address));
	if (!is_member && change->verb != OVERRIDE_ADD)
		return error_set(err, -ENOENT,
				 "service %s has no backend %s; `ringlb status` lists them",
				 QUOTED(change->service), ADDRESS_TEXT(&change->address));
	return 0;
}

/* What says no more than the configuration does is left out, so that the file rules again. */
static void edit_entry(json_t *entry, const struct override_change *change,
		       const struct config_backend *listed)
{
	bool drain = change->verb == OVERRIDE_DRAIN;

	if (change->verb == OVERRIDE_ADD || change->verb == OVERRIDE_REMOVE)
		json_object_clear(entry);
	if (change->verb == OVERRIDE_ADD && !listed)
		json_object_set_new(entry, "member", json_true());
	if (change->verb == OVERRIDE_REMOVE && listed)
		json_object_set_new(entry, "member", json_false());
	if (drain || (change->verb == OVERRIDE_ENABLE && listed && listed->drain))
		json_object_set_new(entry, "drain", json_boolean(drain));
	else if (change->verb == OVERRIDE_ENABLE)
		json_object_del(entry, "drain");
	if (change->weight >= 0)
		json_object_set_new(entry, "weight", json_integer(change->weight));
	if (*change->name)
		json_object_set_new(entry, "name", json_string(change->name));
}

static json_t *object_at(json_t *parent, const char *key)
{
	if (!json_is_object(json_object_get(parent, key)))
		json_object_set_new(parent, key, json_object());
	return json_object_get(parent, key);
}

int overrides_change(const json_t *overrides, const struct override_change *change,
		     const struct config *base, const struct config *in_force, json_t **out,
		     struct error *err)
{
	const struct config_service *service = config_find_service(base, change->service);
	const char *address = ADDRESS_TEXT(&change->address);
	json_t *entries, *entry;
	int result;

	if (change->verb == OVERRIDE_RESET) {
		*out = json_object();
		return 0;
	}
	result = check_target(change, in_force, err);
	if (result)
		return result;
	*out = json_deep_copy(overrides);
	entries = object_at(*out, change->service);
	entry = object_at(entries, address);
	if (!entry)
		return error_system(err, -ENOMEM, "cannot keep the change");
	edit_entry(entry, change, service ? config_find_backend(service, &change->address) : NULL);
	if (!json_object_size(entry))
		json_object_del(entries, address);
	if (!json_object_size(entries))
		json_object_del(*out, change->service);
	return 0;
}

static void edit_backend(struct config_backend *backend, const json_t *entry)
{
	const json_t *weight = json_object_get(entry, "weight"),
		     *drain = json_object_get(entry, "drain");
	const char *name = json_string_value(json_object_get(entry, "name"));

	if (weight)
		backend->weight = json_integer_value(weight);
	if (drain)
		backend->drain = json_is_true(drain);
	if (name && !*backend->name)
		snprintf(backend->name, sizeof(backend->name), "%s", name);
}

static int apply_entry(const json_t *entry, const struct address *address, struct config *config,
		       struct config_service *service, struct error *err)
{
	struct config_backend *listed = config_find_backend(service, address);
	struct config_backend added = { .address = *address, .weight = 1 };
	const json_t *member = json_object_get(entry, "member");

	if (listed && json_is_false(member))
		config_remove_backend(service, listed);
	else if (listed)
		edit_backend(listed, entry);
	if (listed || !json_is_true(member))
		return 0;
	edit_backend(&added, entry);
	return config_add_backend(config, service, &added, err);
}

int overrides_apply(json_t *overrides, const struct override_change *change, struct config *config,
		    struct error *err)
{
	const char *name, *text;
	json_t *entries, *entry;

	json_object_foreach(overrides, name, entries) {
		struct config_service *service = config_find_service(config, name);

		json_object_foreach(entries, text, entry) {
			struct address address;
			int result;

			if (!service || address_parse(text, &address))
				continue;
			result = apply_entry(entry, &address, config, service, err);
			if (result && change && !strcmp(change->service, name) &&
			    address_equal(&change->address, &address))
				return result;
			if (result)
				log_event(LOG_WARNING, "left out the added backend %s: %s", text,
					  err->text);
		}
	}
	return 0;
}

size_t overrides_count(json_t *overrides)
{
	const char *name;
	size_t count = 0;
	json_t *entries;

	json_object_foreach(overrides, name, entries)
		count += json_object_size(entries);
	return count;
}
