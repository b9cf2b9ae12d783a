/* A watch from an old revision has no marked end, and takes as long as the store's whole history.
 * So this walks back by reads instead. Each entry tells when it was written; deletions leave no
 * trace, but after the last write the number of keys only falls, so bisection finds them. */
#include "fleet/history.h"

#include <errno.h>
#include <string.h>

#include "fleet/membership.h"
#include "fleet/publication.h"

struct walk {
	struct etcd_session *session;
	json_t *membership;
	int64_t revision; /* at which it held; 0 once that is out of etcd's reach */
};

static json_t *read_at(struct etcd_session *session, int64_t revision, bool count_only)
{
	json_t *options =
		json_pack("{s:I,s:b}", "revision", (json_int_t)revision, "count_only", count_only);
	json_t *reply = NULL;
	struct error ignored;

	etcd_session_read(session, "kv/txn",
			  etcd_read_all(session->prefix, KEYS_OF_MEMBERSHIP, options), &reply,
			  &ignored);
	return reply;
}

static bool held_at(const struct walk *walk, int64_t revision)
{
	json_t *reply = read_at(walk->session, revision, true), *part;
	size_t count = 0, i;
	bool same;

	json_array_foreach(json_object_get(reply, "responses"), i, part)
		count += etcd_number(json_object_get(part, "response_range"), "count");
	same = reply && count == json_object_size(walk->membership);
	json_decref(reply);
	return same;
}

static json_t *newest_entry(json_t *membership)
{
	json_t *newest = NULL, *entry;
	const char *name;

	json_object_foreach(membership, name, entry)
		if (etcd_number(entry, "revision") > etcd_number(newest, "revision"))
			newest = entry;
	return newest;
}

static int64_t held_since(const struct walk *walk)
{
	int64_t before = etcd_number(newest_entry(walk->membership), "revision") ?: 1;
	int64_t since = walk->revision;

	if (held_at(walk, before))
		return before;
	while (since - before > 1) {
		int64_t middle = before + (since - before) / 2;

		if (held_at(walk, middle))
			since = middle;
		else
			before = middle;
	}
	return since;
}

static json_t *read_earlier(struct walk *walk)
{
	int64_t revision = held_since(walk) - 1;
	json_t *reply = revision ? read_at(walk->session, revision, false) : NULL;
	json_t *earlier = reply ? etcd_entries(walk->session->prefix, reply) : NULL;

	json_decref(reply);
	walk->revision = earlier ? revision : 0;
	return earlier;
}

/* Undoes the newest write. An earlier weight is unknown, so the backend keeps its present one. */
static json_t *guess_earlier(const struct walk *walk)
{
	json_t *newest = newest_entry(walk->membership), *before = NULL, *earlier;
	int64_t revision = etcd_number(newest, "revision"),
		created = etcd_number(newest, "created");
	const char *name = etcd_entry_name(newest);
	struct error ignored;

	if (!newest)
		return NULL;
	if (!strcmp(name, KEY_SERVICES)) {
		if (publication_before(walk->session, revision, &before, &ignored) || !before)
			return NULL;
	} else if (created < revision) {
		before = etcd_with(json_copy(newest), "revision", json_integer(created));
	}
	earlier = json_copy(walk->membership);
	if (before)
		json_object_set_new(earlier, name, before);
	else
		json_object_del(earlier, name);
	return earlier;
}

static void replace_bad_values(json_t *membership, const json_t *before)
{
	struct error ignored;
	const char *name;
	json_t *entry;
	void *next;

	json_object_foreach_safe(membership, next, name, entry) {
		json_t *good = json_object_get(before, name);

		if (!json_equal(entry, good) && membership_check(entry, &ignored) &&
		    json_object_set(membership, name, good))
			json_object_del(membership, name);
	}
}

json_t *history_read(struct etcd_session *session, const struct mirror_view *view)
{
	struct walk walk = { session, view->entries, view->revision };
	json_t *history = json_array();

	while (json_array_size(history) < HISTORY_MAX && clock_now_ms() < session->deadline) {
		json_t *earlier = walk.revision ? read_earlier(&walk) : NULL;

		walk.membership = earlier ?: guess_earlier(&walk);
		if (json_array_insert_new(history, 0, walk.membership))
			break;
	}
	for (size_t i = 0; i < json_array_size(history); i++)
		replace_bad_values(json_array_get(history, i),
				   i ? json_array_get(history, i - 1) : NULL);
	return history;
}
