/* The file knows checks by service name and backend address, never by their settings, so it holds
 * across edits and releases. Services with equal checks share one table:
 *
 *   {"version": 1, "services": {"web": 0},
 *    "tables": [{"10.0.2.21": {"up": false, "proven": true, "since": 1700000000, "reason": "…"}}]}
 *
 * A backend with a port of its own is ADDRESS:PORT. One that is down, but not yet known to be at
 * fault, also has "in_doubt": true.
 */
#include "health/verdict_file.h"

#include <sys/param.h>

#include "lib/clock.h"
#include "lib/state_file.h"

static const struct state_file stored = {
	.name = "health.json", .version = 1, .contents = "the health verdicts", .perishable = true
};

static int put_service(json_t *services, json_t *tables, const struct checklist_service *service)
{
	struct check_group *group = service->group;

	if (!group)
		return 0;
	if (!group->table_number) {
		if (json_array_append_new(tables, json_object()))
			return -1;
		group->table_number = json_array_size(tables);
	}
	return json_object_set_new(services, service->name, json_integer(group->table_number - 1));
}

static int put_check(const json_t *tables, const struct check *check)
{
	const struct verdict *verdict = &check->verdict;
	bool in_doubt = verdict->health == HEALTH_DOWN && !check->evidence.blamed_at;

	if (verdict->health == HEALTH_UNKNOWN)
		return 0;
	return json_object_set_new(
		json_array_get(tables, check->key.group->table_number - 1),
		CHECK_BACKEND_TEXT(check),
		json_pack("{s:b, s:b, s:I, s:s*, s:o*}", "up", verdict->health == HEALTH_UP,
			  "proven", verdict->proven, "since", (json_int_t)verdict->since, "reason",
			  verdict->reason, "in_doubt", in_doubt ? json_true() : NULL));
}

void verdict_file_save(const char *run_dir, const struct checklist *checklist)
{
	json_t *state = json_pack("{s:{}, s:[]}", "services", "tables");
	json_t *services = json_object_get(state, "services");
	json_t *tables = json_object_get(state, "tables");
	int result = state ? 0 : -1;
	struct error logged;

	for (size_t i = 0; i < checklist->groups.count; i++)
		((struct check_group *)checklist->groups.items[i])->table_number = 0;
	for (size_t i = 0; !result && i < checklist->services.count; i++)
		result = put_service(services, tables, checklist->services.items[i]);
	for (size_t i = 0; !result && i < checklist->checks.count; i++)
		result = put_check(tables, checklist->checks.items[i]);
	state_file_keep(&stored, run_dir, result ? NULL : state, &logged);
	json_decref(state);
}

static void adopt_check(const json_t *table, struct check *check)
{
	const char *reason = NULL;
	json_int_t since;
	int up, proven, in_doubt = false;

	if (check->verdict.health != HEALTH_UNKNOWN ||
	    json_unpack(json_object_get(table, CHECK_BACKEND_TEXT(check)),
			"{s:b, s:b, s:I, s?s, s?b}", "up", &up, "proven", &proven, "since", &since,
			"reason", &reason, "in_doubt", &in_doubt))
		return;
	check->verdict.health = up ? HEALTH_UP : HEALTH_DOWN;
	check->verdict.proven = proven;
	check->verdict.since = since;
	check->evidence.down_at =
		clock_now_ms() - 1000 * (time(NULL) - MIN(MAX(since, 0), time(NULL)));
	check->evidence.blamed_at = up || in_doubt ? 0 : clock_now_ms();
	verdict_set_reason(&check->verdict, reason);
}

int verdict_file_adopt(const char *run_dir, const struct checklist *checklist, struct error *err)
{
	json_t *state;
	int result = state_file_load(run_dir, stored.name, stored.version, &state, err);

	for (size_t s = 0; state && s < checklist->services.count; s++) {
		const struct checklist_service *service = checklist->services.items[s];
		const json_t *index =
			json_object_get(json_object_get(state, "services"), service->name);
		const json_t *table =
			json_array_get(json_object_get(state, "tables"), json_integer_value(index));

		for (size_t b = 0; json_is_integer(index) && b < service->member_count; b++)
			adopt_check(table, service->members[b].check);
	}
	json_decref(state);
	return result;
}

void verdict_file_remove(const char *run_dir)
{
	struct error ignored;

	state_file_keep(&stored, run_dir, NULL, &ignored);
}
