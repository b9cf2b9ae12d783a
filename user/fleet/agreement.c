#include "fleet/agreement.h"

#include <inttypes.h>
#include <stdio.h>
#include <string.h>

#include "config/config.h"
#include "fleet/etcd_json.h"

static json_t *revision_text(int64_t revision)
{
	return json_sprintf("%" PRId64, revision);
}

/* A report as an object of strings, by point. */
static json_t *points_of(const json_t *report)
{
	json_t *points =
		json_pack("{s:o,s:O}", "revision", revision_text(etcd_number(report, "revision")),
			  "hash_key", json_object_get(report, "hash_key_mark"));
	char point[CONFIG_NAME_SIZE + 16];
	const char *name;
	json_t *digest;

	json_object_foreach(json_object_get(report, "digests"), name, digest) {
		snprintf(point, sizeof(point), "service %s", name);
		json_object_set(points, point, digest);
	}
	return points;
}

/* To lack a service is also a position. */
static const char *position(const json_t *points, const char *point)
{
	return json_string_value(json_object_get(points, point)) ?: "";
}

static json_t *norm_of(const json_t *everyone, const char *point)
{
	json_t *votes = json_object(), *points;
	const char *norm = NULL;
	int64_t most = 0;
	size_t i;

	json_array_foreach(everyone, i, points) {
		const char *value = position(points, point);
		int64_t count = etcd_number(votes, value) + 1;

		json_object_set_new(votes, value, json_integer(count));
		if (count >= most) {
			norm = count > most ? value : NULL;
			most = count;
		}
	}
	json_decref(votes);
	return norm ? json_string(norm) : json_null();
}

static json_t *norms_of(const json_t *everyone)
{
	json_t *norms = json_object(), *points, *value;
	const char *point;
	size_t i;

	json_array_foreach(everyone, i, points)
		json_object_foreach(points, point, value)
			if (!json_object_get(norms, point))
				json_object_set_new(norms, point, norm_of(everyone, point));
	return norms;
}

static json_t *differences(const json_t *points, json_t *norms)
{
	json_t *differs = json_array(), *norm;
	const char *point;

	json_object_foreach(norms, point, norm)
		if (json_is_null(norm) || strcmp(position(points, point), json_string_value(norm)))
			json_array_append_new(differs, json_string(point));
	return differs;
}

void agreement_mark(json_t *reports, int64_t revision)
{
	json_t *everyone = json_array(), *norms, *report;
	size_t i;

	json_array_foreach(reports, i, report)
		json_array_append_new(everyone, points_of(report));
	norms = norms_of(everyone);
	if (revision >= 0)
		json_object_set_new(norms, "revision", revision_text(revision));
	json_array_foreach(reports, i, report) {
		json_t *differs = differences(json_array_get(everyone, i), norms);

		json_object_set_new(report, "agrees", json_boolean(!json_array_size(differs)));
		json_object_set_new(report, "differs", differs);
	}
	json_decref(norms);
	json_decref(everyone);
}
