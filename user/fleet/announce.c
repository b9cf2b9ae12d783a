/* The table is on file before it gets a route, and stays there until its routes are gone, so a
 * later daemon always knows where to clean up. */
#include "fleet/announce.h"

#include <errno.h>
#include <limits.h>
#include <stdlib.h>
#include <string.h>
#include <xxhash.h>

#include "lib/log.h"
#include "lib/state_file.h"
#include "net/route_table.h"

static const struct state_file stored = {
	.name = "announce.json",
	.version = 1,
	.contents = "the notes of announced routes and of `ringlb withdraw`"
};

struct announce {
	char run_dir[PATH_MAX];
	struct route_table table;
	bool withdrawn;
	struct address *addresses;
	size_t count;
	struct event *repair; /* pending from the first announce_set() */
	bool failing;
	struct error unsaved; /* empty, or why the last change is not on file */
};

static int load(struct announce *announce, const char *run_dir, struct error *err)
{
	json_t *state;
	int result;

	if (!realpath(run_dir, announce->run_dir))
		return error_system(err, -errno, "%s: cannot open the run directory", run_dir);
	announce->table.protocol = ANNOUNCE_PROTOCOL;
	announce->table.metric =
		100000 + XXH64(announce->run_dir, strlen(announce->run_dir), 0) % 900000;
	result = state_file_adopt(&stored, announce->run_dir, &state, err);
	announce->table.id = json_integer_value(json_object_get(state, "table"));
	announce->withdrawn = json_is_true(json_object_get(state, "withdrawn"));
	json_decref(state);
	return result;
}

static void record(struct announce *announce, uint32_t table, bool withdrawn)
{
	json_t *state = json_pack("{s:I,s:b}", "table", (json_int_t)table, "withdrawn", withdrawn);

	if (!state_file_keep(&stored, announce->run_dir, state, &announce->unsaved))
		*announce->unsaved.text = '\0';
	json_decref(state);
	announce->table.id = table;
	announce->withdrawn = withdrawn;
}

static int match(struct announce *announce, size_t count, struct error *err)
{
	if (!announce->table.id)
		return 0;
	return route_table_match(&announce->table, announce->addresses,
				 announce->withdrawn ? 0 : count, err);
}

static void repair(evutil_socket_t fd, short events, void *context)
{
	struct announce *announce = context;
	struct error err;
	bool failing = match(announce, announce->count, &err);

	(void)fd, (void)events;
	if (failing && !announce->failing)
		log_event(LOG_ERR, "%s; trying again every second", err.text);
	announce->failing = failing;
}

int announce_new(struct event_base *base, const char *run_dir, struct announce **out,
		 struct error *err)
{
	struct announce *announce = calloc(1, sizeof(*announce));
	int result;

	if (announce)
		announce->repair = event_new(base, -1, EV_PERSIST, repair, announce);
	result = announce && announce->repair ? load(announce, run_dir, err)
					      : error_system(err, -ENOMEM, "cannot announce");
	if (result)
		announce_free(announce);
	else
		*out = announce;
	return result;
}

void announce_free(struct announce *announce)
{
	if (!announce)
		return;
	if (announce->repair)
		event_free(announce->repair);
	free(announce->addresses);
	free(announce);
}

static struct address *sorted_set(const struct address *addresses, size_t *count)
{
	struct address *set = calloc(*count + 1, sizeof(*set));
	size_t kept = 0;

	if (!set || !*count)
		return set;
	memcpy(set, addresses, *count * sizeof(*set));
	qsort(set, *count, sizeof(*set), route_table_order);
	for (size_t i = 0; i < *count; i++)
		if (!kept || !address_equal(&set[kept - 1], &set[i]))
			set[kept++] = set[i];
	*count = kept;
	return set;
}

int announce_set(struct announce *announce, uint32_t table, const struct address *addresses,
		 size_t count, struct error *err)
{
	struct address *set = sorted_set(addresses, &count);
	bool same;
	int result = 0;

	if (!set)
		return error_system(err, -ENOMEM, "cannot announce");
	same = announce->addresses && count == announce->count &&
	       !memcmp(set, announce->addresses, count * sizeof(*set));
	free(announce->addresses);
	announce->addresses = set;
	announce->count = count;
	if (table != announce->table.id) {
		result = match(announce, 0, err);
		if (!result)
			record(announce, table, announce->withdrawn);
	} else if (same) {
		return 0;
	}
	event_add(announce->repair, &(struct timeval){ .tv_sec = 1 });
	return result ?: match(announce, count, err);
}

int announce_withdraw(struct announce *announce, bool withdrawn, struct error *err)
{
	/* Reporting success here would let an operator shut down a balancer that has traffic. */
	if (!announce->table.id && (withdrawn || !announce->withdrawn))
		return error_set(err, -ENOENT,
				 "this balancer announces no routes; give its configuration "
				 "`announce: {table: N}`");
	record(announce, announce->table.id, withdrawn);
	return match(announce, announce->count, err);
}

const char *announce_unsaved(const struct announce *announce)
{
	return *announce->unsaved.text ? announce->unsaved.text : NULL;
}

bool announce_withdrawn(const struct announce *announce)
{
	return announce->withdrawn;
}

int announce_clear(const char *run_dir, struct error *err)
{
	struct announce announce = { 0 };
	int result = load(&announce, run_dir, err);

	return result == -ENOENT ? 0 : result ?: match(&announce, 0, err);
}

int announce_withdraw_alone(const char *run_dir, struct error *err)
{
	struct announce announce = { 0 };

	return load(&announce, run_dir, err) ?: announce_withdraw(&announce, true, err);
}
