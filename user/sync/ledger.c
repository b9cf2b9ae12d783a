#include "sync/ledger.h"

#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/random.h>

#include "lib/json_field.h"

enum {
	ID_SIZE = 17,
	MAX_KEY_SIZE = 1024,
	MAX_VALUE_SIZE = 1024,
	MAX_VERSIONS = 32,
};

#define LONG_AGO (INT64_C(1) << 40) /* the age of a change from before the ledger */

struct ledger {
	char id[ID_SIZE];
	json_t *entries; /* KEY: {"value": ..., "at": STEADY_TIME, "versions": {...}} */
	json_t *state;   /* as last seen */
};

static json_t *value_of(const json_t *entry)
{
	return json_object_get(entry, "value") ?: json_null();
}

static json_t *versions_of(const json_t *entry)
{
	return json_object_get(entry, "versions");
}

static int64_t wall_deadline(const json_t *value)
{
	return (int64_t)(json_number_value(json_object_get(value, "until")) * 1000);
}

static bool has_run_out(const json_t *value, int64_t wall)
{
	return json_object_get(value, "until") && wall_deadline(value) <= wall;
}

/* Takes `versions`. A peer has a new id after each boot. Dropping the oldest makes two changes
 * look as if made apart, which leaves the decision to their ages. */
static void set_entry(struct ledger *ledger, const char *key, json_t *value, int64_t at,
		      json_t *versions)
{
	while (json_object_size(versions) > MAX_VERSIONS)
		json_object_del(versions, json_object_iter_key(json_object_iter(versions)));
	json_object_set_new(ledger->entries, key,
			    json_pack("{s:O, s:I, s:o}", "value", value, "at", (json_int_t)at,
				      "versions", versions));
}

/* A count is at least the wall clock, so that it goes on rising for a key that was forgotten. */
static void note_change(struct ledger *ledger, const char *key, json_t *value, int64_t at,
			int64_t wall)
{
	json_t *versions =
		json_copy(versions_of(json_object_get(ledger->entries, key))) ?: json_object();
	json_int_t count = json_field_number(versions, ledger->id) + 1;

	json_object_del(versions, ledger->id);
	json_object_set_new(versions, ledger->id, json_integer(count > wall ? count : wall));
	set_entry(ledger, key, value, at, versions);
}

static bool is_entry(json_t *entry, const char *time_field)
{
	json_int_t time = json_field_number(entry, time_field);
	json_int_t left = json_field_number(entry, "left");
	const char *id;
	json_t *count;

	json_object_foreach(versions_of(entry), id, count)
		if (strlen(id) >= ID_SIZE || json_integer_value(count) <= 0 ||
		    json_integer_value(count) > INT64_MAX / 2)
			return false;
	return json_object_size(versions_of(entry)) &&
	       json_object_size(versions_of(entry)) <= MAX_VERSIONS && time >= 0 &&
	       time <= 8 * LONG_AGO && left >= -LONG_AGO && left <= LONG_AGO &&
	       json_dumpb(value_of(entry), NULL, 0, JSON_ENCODE_ANY) <= MAX_VALUE_SIZE;
}

static void restore(struct ledger *ledger, json_t *saved, struct ledger_time now)
{
	const char *key;
	json_t *entry;

	json_object_foreach(saved, key, entry) {
		int64_t age = now.wall - json_field_number(entry, "at");

		if (is_entry(entry, "at") &&
		    (json_is_null(value_of(entry)) || json_object_get(ledger->state, key)))
			set_entry(ledger, key, value_of(entry), now.steady - (age > 0 ? age : 0),
				  json_copy(versions_of(entry)));
	}
}

struct ledger *ledger_new(const json_t *saved, json_t *state, struct ledger_time now)
{
	struct ledger *ledger = calloc(1, sizeof(*ledger));
	uint64_t id = now.wall;
	const char *key;
	json_t *value;

	if (!ledger)
		return NULL;
	(void)!getrandom(&id, sizeof(id), 0);
	snprintf(ledger->id, ID_SIZE, "%016" PRIx64, id);
	if (strlen(json_field_text(saved, "id")) == ID_SIZE - 1)
		memcpy(ledger->id, json_field_text(saved, "id"), ID_SIZE);
	ledger->entries = json_object();
	ledger->state = json_incref(state);
	restore(ledger, json_object_get(saved, "entries"), now);
	json_object_foreach(state, key, value)
		if (!json_equal(value, value_of(json_object_get(ledger->entries, key))))
			note_change(ledger, key, value, now.steady - (saved ? 0 : LONG_AGO),
				    now.wall);
	return ledger;
}

void ledger_free(struct ledger *ledger)
{
	if (!ledger)
		return;
	json_decref(ledger->entries);
	json_decref(ledger->state);
	free(ledger);
}

json_t *ledger_save(const struct ledger *ledger, struct ledger_time now)
{
	json_t *entries = json_object(), *entry;
	const char *key;

	json_object_foreach(ledger->entries, key, entry) {
		json_int_t at = json_field_number(entry, "at") - now.steady + now.wall;
		json_t *copy = json_copy(entry);

		json_object_set_new(copy, "at", json_integer(at > 0 ? at : 0));
		json_object_set_new(entries, key, copy);
	}
	return json_pack("{s:s, s:o}", "id", ledger->id, "entries", entries);
}

void ledger_observe(struct ledger *ledger, json_t *state, json_t *news, struct ledger_time now)
{
	const char *key;
	json_t *value;

	json_object_foreach(state, key, value) {
		if (json_equal(value, json_object_get(ledger->state, key)))
			continue;
		note_change(ledger, key, value, now.steady, now.wall);
		json_object_set(news, key, json_true());
	}
	json_object_foreach(ledger->state, key, value) {
		if (json_object_get(state, key) || has_run_out(value, now.wall))
			continue;
		note_change(ledger, key, json_null(), now.steady, now.wall);
		json_object_set(news, key, json_true());
	}
	ledger_accept(ledger, state);
}

void ledger_accept(struct ledger *ledger, json_t *state)
{
	json_incref(state);
	json_decref(ledger->state);
	ledger->state = state;
}

void ledger_keys(const struct ledger *ledger, json_t *keys)
{
	const char *key;
	json_t *entry;

	json_object_foreach(ledger->entries, key, entry)
		json_object_set(keys, key, json_true());
}

/* The part of a value that is the same on every peer. */
static json_t *timeless(json_t *value)
{
	json_t *copy = json_copy(value);

	json_object_del(copy, "until");
	return copy;
}

static json_t *export_entry(const json_t *entry, struct ledger_time now)
{
	json_t *value = value_of(entry);
	json_t *out = json_pack("{s:o, s:I, s:O}", "value", timeless(value), "age",
				now.steady - json_field_number(entry, "at"), "versions",
				versions_of(entry));

	if (json_object_get(value, "until"))
		json_object_set_new(out, "left", json_integer(wall_deadline(value) - now.wall));
	return out;
}

json_t *ledger_export(const struct ledger *ledger, json_t *keys, size_t most,
		      struct ledger_time now)
{
	json_t *entries = json_object();

	for (size_t i = 0; i < most && json_object_size(keys); i++) {
		const char *key = json_object_iter_key(json_object_iter(keys));
		const json_t *entry = json_object_get(ledger->entries, key);

		if (entry)
			json_object_set_new(entries, key, export_entry(entry, now));
		json_object_del(keys, key);
	}
	return entries;
}

bool ledger_is_export(json_t *entries)
{
	const char *key;
	json_t *entry;

	json_object_foreach(entries, key, entry)
		if (strlen(key) > MAX_KEY_SIZE || !is_entry(entry, "age") ||
		    json_object_get(value_of(entry), "until"))
			return false;
	return json_is_object(entries);
}

/* Whether `a` counts a change that `b` does not. */
static bool knows_more(json_t *a, const json_t *b)
{
	const char *id;
	json_t *count;

	json_object_foreach(a, id, count)
		if (json_integer_value(count) > json_field_number(b, id))
			return true;
	return false;
}

static json_t *join_versions(json_t *a, json_t *b)
{
	json_t *joined = json_copy(a) ?: json_object(), *count;
	const char *id;

	json_object_foreach(b, id, count)
		if (json_integer_value(count) > json_field_number(joined, id))
			json_object_set(joined, id, count);
	return joined;
}

/* Any order will do that is the same on every peer. */
static bool sorts_after(json_t *theirs, json_t *ours)
{
	char their_text[MAX_VALUE_SIZE + 1] = "", our_text[MAX_VALUE_SIZE + 1] = "";
	json_t *comparable = timeless(ours);

	json_dumpb(theirs, their_text, MAX_VALUE_SIZE, JSON_ENCODE_ANY | JSON_SORT_KEYS);
	json_dumpb(comparable, our_text, MAX_VALUE_SIZE, JSON_ENCODE_ANY | JSON_SORT_KEYS);
	json_decref(comparable);
	return strcmp(their_text, our_text) > 0;
}

/* Two changes that were made apart within the time that a message takes can each look the younger
 * to the other side. They then meet again with equal versions, and their values decide. */
static bool wins(const json_t *theirs, const json_t *ours, int64_t steady)
{
	bool they_know_more = knows_more(versions_of(theirs), versions_of(ours));
	bool we_know_more = knows_more(versions_of(ours), versions_of(theirs));

	if (they_know_more != we_know_more)
		return they_know_more;
	if (they_know_more)
		return json_field_number(theirs, "age") < steady - json_field_number(ours, "at");
	return sorts_after(value_of(theirs), value_of(ours));
}

static json_t *import_value(const json_t *entry, int64_t wall)
{
	json_t *value = json_copy(value_of(entry));
	int64_t until = wall + json_field_number(entry, "left");

	if (json_object_get(entry, "left"))
		json_object_set_new(value, "until", json_real((double)until / 1000));
	return value;
}

static void take_entry(struct ledger *ledger, const char *key, const json_t *theirs, json_t *edits,
		       struct ledger_time now)
{
	const json_t *ours = json_object_get(ledger->entries, key);
	json_t *value = import_value(theirs, now.wall);

	if (!json_equal(value, value_of(ours)))
		json_object_set(edits, key, has_run_out(value, now.wall) ? json_null() : value);
	set_entry(ledger, key, value, now.steady - json_field_number(theirs, "age"),
		  join_versions(versions_of(ours), versions_of(theirs)));
	json_decref(value);
}

void ledger_merge(struct ledger *ledger, json_t *entries, json_t *news, json_t *edits,
		  struct ledger_time now)
{
	const char *key;
	json_t *theirs;

	json_object_foreach(entries, key, theirs) {
		const json_t *ours = json_object_get(ledger->entries, key);

		if (!ours && json_object_size(ledger->entries) >= LEDGER_MAX_ENTRIES)
			continue;
		if (wins(theirs, ours, now.steady))
			take_entry(ledger, key, theirs, edits, now);
		else if (knows_more(versions_of(theirs), versions_of(ours)))
			set_entry(ledger, key, value_of(ours), json_field_number(ours, "at"),
				  join_versions(versions_of(ours), versions_of(theirs)));
		else
			continue;
		json_object_set(news, key, json_true());
	}
}

void ledger_prune(struct ledger *ledger, int64_t age_ms, struct ledger_time now)
{
	const char *key;
	json_t *entry;
	void *next;

	json_object_foreach_safe(ledger->entries, next, key, entry)
		if (has_run_out(value_of(entry), now.wall - age_ms) ||
		    (json_is_null(value_of(entry)) &&
		     now.steady - json_field_number(entry, "at") > age_ms))
			json_object_del(ledger->entries, key);
}
