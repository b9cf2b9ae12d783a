#include "fleet/evidence.h"

#include "fleet/keys.h"
#include "fleet/publication.h"

json_t *evidence_request(const char *prefix, const json_t *known, int place)
{
	int64_t revision = etcd_number(known, "revision");

	if (place)
		return publication_copy_key(prefix, revision);
	return etcd_with(etcd_keys(prefix, KEY_SERVICES), "revision", json_integer(revision));
}

bool evidence_found(const json_t *known, const json_t *reply)
{
	const json_t *pair = json_array_get(json_object_get(reply, "kvs"), 0);

	return json_equal(json_object_get(pair, "value"), json_object_get(known, "value"));
}
