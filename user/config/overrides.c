#include "config/overrides.h"

#include <errno.h>
#include <stdio.h>
#include <string.h>

#include "lib/log.h"
#include "lib/state_file.h"
#include "lib/text.h"

#define KEY_OF(endpoint) ENDPOINT_TEXT(&(endpoint)->address, (endpoint)->port)

static bool is_sound_field(const char *key, const json_t *value)
{
	if (!strcmp(key, "weight"))
		return json_is_integer(value) && json_integer_value(value) >= 0 &&
		       json_integer_value(value) <= UINT16_MAX;
	if (!strcmp(key, "name"))
		return json_is_string(value) && json_string_length(value) < CONFIG_NAME_SIZE;
	if (!strcmp(key, "member") || !strcmp(key, "drain") || !strcmp(key, "backup"))
		return json_is_boolean(value);
	return true; /* a later release's */
}

static bool is_sound_entry(const char *backend, json_t *entry)
{
	struct endpoint endpoint;
	const char *key;
	json_t *value;

	json_object_foreach(entry, key, value)
		if (!is_sound_field(key, value))
			return false;
	return json_is_object(entry) && !endpoint_parse(backend, &endpoint);
}

bool overrides_are_sound(json_t *overrides)
{
	const char *service, *backend;
	json_t *entries, *entry;

	json_object_foreach(overrides, service, entries) {
		if (!json_is_object(entries) || strlen(service) >= CONFIG_NAME_SIZE)
			return false;
		json_object_foreach(entries, backend, entry)
			if (!is_sound_entry(backend, entry))
				return false;
	}
	return json_is_object(overrides);
}

static int no_service(const char *name, struct error *err)
{
	return error_set(err, -ENOENT, "no service %s; `ringlb status` lists them", QUOTED(name));
}

/* A guest is a peer's backend, which this balancer only keeps a place for. */
static bool is_member(const struct config_service *service, const struct endpoint *endpoint)
{
	const struct config_backend *backend = config_find_endpoint(service, endpoint);

	return backend && !backend->guest;
}

static int check_newcomer(const struct override_change *change,
			  const struct config_service *service, struct error *err)
{
	if (!is_member(service, &change->backend))
		return 0;
	return error_set(err, -EEXIST,
			 "service %s already has the backend %s; `ringlb backend weight` "
			 "and `ringlb backend enable` change one",
			 QUOTED(change->service), KEY_OF(&change->backend));
}

static int find_target(struct override_change *change, const struct config *config,
		       struct error *err)
{
	const struct config_service *service = config_find_service(config, change->service);
	struct config_backend *backend;
	int result;

	if (!service)
		return no_service(change->service, err);
	if (change->verb == OVERRIDE_ADD)
		return check_newcomer(change, service, err);
	result = config_pick_backend(service, &change->backend, &backend, err);
	if (result == -ENOENT || (!result && backend->guest))
		return error_set(err, -ENOENT,
				 "service %s has no backend %s; `ringlb status` lists them",
				 QUOTED(change->service), KEY_OF(&change->backend));
	if (!result)
		change->backend = config_backend_endpoint(backend);
	return result;
}

/* The backend may be one that an override has removed, so the entries are searched first. */
static int find_entry(json_t *entries, struct override_change *change,
		      const struct config *in_force, struct error *err)
{
	struct endpoint found = change->backend, one;
	size_t matches = 0;
	const char *key;
	json_t *entry;

	if (json_object_get(entries, KEY_OF(&found)))
		return 0;
	json_object_foreach(entries, key, entry)
		if (!change->backend.port && !endpoint_parse(key, &one) &&
		    address_equal(&one.address, &found.address)) {
			found = one;
			matches++;
		}
	if (matches > 1)
		return error_set(
			err, -ENOTUNIQ,
			"service %s has changes to several backends at %s; give the port too",
			QUOTED(change->service), ADDRESS_TEXT(&found.address));
	change->backend = found;
	return matches ? 0 : find_target(change, in_force, err);
}

static int reset(json_t *overrides, struct override_change *change, const struct config *in_force,
		 struct error *err)
{
	json_t *entries = json_object_get(overrides, change->service);
	int result = 0;

	if (!*change->service && !change->backend.address.family)
		return json_object_clear(overrides);
	if (!entries && !config_find_service(in_force, change->service))
		return no_service(change->service, err);
	if (!change->backend.address.family) {
		json_object_clear(entries);
	} else {
		result = find_entry(entries, change, in_force, err);
		json_object_del(entries, KEY_OF(&change->backend));
	}
	return result;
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
	if (change->backup)
		json_object_set_new(entry, "backup", json_true());
}

static json_t *object_at(json_t *parent, const char *key)
{
	if (!json_is_object(json_object_get(parent, key)))
		json_object_set_new(parent, key, json_object());
	return json_object_get(parent, key);
}

static int edit(json_t *overrides, const struct override_change *change, const struct config *base,
		struct error *err)
{
	const struct config_service *service = config_find_service(base, change->service);
	json_t *entries = object_at(overrides, change->service);
	json_t *entry = object_at(entries, KEY_OF(&change->backend));

	if (!entry)
		return error_system(err, -ENOMEM, "cannot keep the change");
	edit_entry(entry, change, service ? config_find_endpoint(service, &change->backend) : NULL);
	if (!json_object_size(entry))
		json_object_del(entries, KEY_OF(&change->backend));
	return 0;
}

int overrides_change(json_t *overrides, struct override_change *change, const struct config *base,
		     const struct config *in_force, json_t **out, struct error *err)
{
	int result;

	*out = json_deep_copy(overrides);
	if (!*out)
		return error_system(err, -ENOMEM, "cannot keep the change");
	if (change->verb == OVERRIDE_RESET)
		result = reset(*out, change, in_force, err);
	else
		result = find_target(change, in_force, err) ?: edit(*out, change, base, err);
	if (!json_object_size(json_object_get(*out, change->service)))
		json_object_del(*out, change->service);
	return result;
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
	if (json_is_true(json_object_get(entry, "backup")))
		backend->backup = true;
	if (name && !*backend->name)
		snprintf(backend->name, sizeof(backend->name), "%s", name);
}

static int apply_entry(const json_t *entry, const struct endpoint *endpoint, struct config *config,
		       struct config_service *service, struct error *err)
{
	struct config_backend *listed = config_find_endpoint(service, endpoint);
	struct config_backend added = { .address = endpoint->address,
					.port = endpoint->port,
					.weight = 1 };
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

static void describe_edits(FILE *to, const json_t *entry, const struct config_backend *listed)
{
	const json_t *weight = json_object_get(entry, "weight"),
		     *drain = json_object_get(entry, "drain");

	if (weight)
		fprintf(to, ", weight %lld", json_integer_value(weight));
	if (weight && listed && listed->weight != json_integer_value(weight))
		fprintf(to, " in place of the configured %u", listed->weight);
	if (drain)
		fputs(json_is_true(drain) ? ", drained" : ", enabled", to);
	if (json_is_false(drain) && listed && listed->drain)
		fputs(" although configured to drain", to);
	if (json_is_true(json_object_get(entry, "backup")))
		fputs(", as a backup", to);
}

/* Before the entry is applied. */
static json_t *describe(const json_t *entry, const struct config_service *service,
			const struct endpoint *endpoint)
{
	const struct config_backend *listed =
		service ? config_find_endpoint(service, endpoint) : NULL;
	const json_t *member = json_object_get(entry, "member");
	char text[256] = "";
	FILE *to = fmemopen(text, sizeof(text), "w");

	if (!to)
		return NULL;
	if (member)
		fputs(json_is_true(member) ? ", added" : ", removed", to);
	describe_edits(to, entry, listed);
	if (!service)
		fputs(", once the service is back", to);
	else if (!listed && !json_is_true(member))
		fputs(", once the backend is back", to);
	fclose(to);
	return json_string(*text ? text + 2 : "no effect");
}

static int apply_service(const char *name, json_t *entries, const struct override_change *change,
			 struct config *config, json_t *notes, struct error *err)
{
	struct config_service *service = config_find_service(config, name);
	struct endpoint endpoint;
	const char *key;
	json_t *entry;

	json_object_foreach(entries, key, entry) {
		json_t *note;
		int result;

		if (endpoint_parse(key, &endpoint))
			continue;
		note = json_pack("{ss ss so}", "service", name, "backend", key, "effect",
				 describe(entry, service, &endpoint));
		json_object_update_missing(note, entry);
		json_array_append_new(notes, json_incref(note));
		result = service ? apply_entry(entry, &endpoint, config, service, err) : 0;
		if (result)
			json_object_set_new(note, "effect",
					    json_sprintf("left out: %s", err->text));
		json_decref(note);
		if (result && change && !strcmp(change->service, name) &&
		    !memcmp(&change->backend, &endpoint, sizeof(endpoint)))
			return result;
		if (result)
			log_event(LOG_WARNING, "left out the added backend %s: %s", key, err->text);
	}
	return 0;
}

int overrides_apply_noting(json_t *overrides, const struct override_change *change,
			   struct config *config, json_t *notes, struct error *err)
{
	const char *name;
	json_t *entries;

	json_object_foreach(overrides, name, entries) {
		int result = apply_service(name, entries, change, config, notes, err);

		if (result)
			return result;
	}
	return 0;
}

int overrides_apply(json_t *overrides, const struct override_change *change, struct config *config,
		    struct error *err)
{
	return overrides_apply_noting(overrides, change, config, NULL, err);
}

int overrides_load(const char *run_dir, json_t **out, struct error *err)
{
	json_t *state;
	int result = state_file_load(run_dir, "overrides.json", 1, &state, err);

	if (!result)
		*out = json_incref(json_object_get(state, "services")) ?: json_object();
	json_decref(state);
	return result;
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
