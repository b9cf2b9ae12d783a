/* A copy is written after its publication, when the revision is known, and again before that is
 * replaced. So one that was interrupted, or made with etcdctl, can also be rolled back to. */
#include "fleet/publication.h"

#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

#include "fleet/membership.h"

json_t *publication_copy_key(const char *prefix, int64_t revision)
{
	char name[KEY_NAME_SIZE];

	snprintf(name, sizeof(name), KEY_HISTORY "%019" PRId64, revision);
	return etcd_keys(prefix, name);
}

static json_t *copies_before(const struct etcd_session *session, int64_t revision)
{
	json_t *end = publication_copy_key(session->prefix, revision);
	json_t *range = etcd_with(etcd_keys(session->prefix, KEY_HISTORY), "range_end",
				  json_incref(json_object_get(end, "key")));

	json_decref(end);
	return range;
}

static int64_t copied_revision(const json_t *entry)
{
	return entry ? strtoll(etcd_entry_name(entry) + strlen(KEY_HISTORY), NULL, 10) : 0;
}

int publication_before(struct etcd_session *session, int64_t revision, json_t **out,
		       struct error *err)
{
	json_t *range = etcd_with(copies_before(session, revision), "limit", json_integer(1));
	json_t *reply, *copy;
	int result;

	range = etcd_with(range, "sort_order", json_string("DESCEND"));
	result = etcd_session_read(session, "kv/range", range, &reply, err);
	copy = etcd_entry(session->prefix, json_array_get(json_object_get(reply, "kvs"), 0));
	json_decref(reply);
	json_object_set_new(copy, "revision", json_integer(copied_revision(copy)));
	*out = etcd_with(copy, "name", json_string(KEY_SERVICES));
	return result;
}

int publication_list(struct etcd_session *session, json_t **out, struct error *err)
{
	json_t *range =
		etcd_with(etcd_keys(session->prefix, KEY_HISTORY), "keys_only", json_true());
	json_t *reply, *pair;
	int result = etcd_session_read(session, "kv/range", range, &reply, err);
	size_t i;

	*out = result ? NULL : json_array();
	json_array_foreach(json_object_get(reply, "kvs"), i, pair) {
		json_t *copy = etcd_entry(session->prefix, pair);

		json_array_append_new(*out, json_integer(copied_revision(copy)));
		json_decref(copy);
	}
	json_decref(reply);
	return result;
}

/* Takes the reference to `encoded`. */
static int write_copy(struct etcd_session *session, int64_t revision, json_t *encoded,
		      struct error *err)
{
	return etcd_session_write(
		session, "kv/put",
		etcd_with(publication_copy_key(session->prefix, revision), "value", encoded), NULL,
		err);
}

static int drop_old_copies(struct etcd_session *session, struct error *err)
{
	json_t *revisions;
	int result = publication_list(session, &revisions, err);
	size_t count = json_array_size(revisions);

	if (count > PUBLICATION_COPIES) {
		const json_t *oldest_kept = json_array_get(revisions, count - PUBLICATION_COPIES);

		result = etcd_session_write(session, "kv/deleterange",
					    copies_before(session, json_integer_value(oldest_kept)),
					    NULL, err);
	}
	json_decref(revisions);
	return result;
}

static int swap(struct etcd_session *session, int64_t expected, json_t *put, int64_t *revision,
		struct error *err)
{
	json_t *unchanged = etcd_with(etcd_keys(session->prefix, KEY_SERVICES), "mod_revision",
				      json_integer(expected));
	json_t *body = json_pack("{s:[o],s:[{s:o}]}", "compare",
				 etcd_with(unchanged, "target", json_string("MOD")), "success",
				 "request_put", put);
	struct error why;
	json_t *reply;
	int result = etcd_session_write(session, "kv/txn", body, &reply, &why);

	if (result == -EINVAL)
		error_set(err, result, "%s; nothing was published", why.text);
	else if (result)
		error_set(err, result,
			  "%s; see with `ringlb fleet status` whether it was published", why.text);
	else if (!json_is_true(json_object_get(reply, "succeeded")))
		result = error_set(err, -EBUSY,
				   "%s" KEY_SERVICES " has been changed since revision %" PRId64
				   "; nothing was published, so look at the change and try again",
				   session->prefix, expected);
	*revision = etcd_revision(reply);
	json_decref(reply);
	return result;
}

int publication_replace(struct etcd_session *session, const json_t *current, const char *text,
			size_t size, int64_t *revision, struct error *err)
{
	int64_t expected = etcd_number(current, "revision");
	struct error ignored;
	int result = 0;

	if (current && !membership_check(current, &ignored))
		result = write_copy(session, expected,
				    json_incref(json_object_get(current, "value")), err);
	if (!result)
		result = swap(session, expected,
			      etcd_put(session->prefix, KEY_SERVICES, text, size), revision, err);
	if (!result && !write_copy(session, *revision, etcd_encode(text, size), &ignored))
		drop_old_copies(session, &ignored);
	return result;
}
