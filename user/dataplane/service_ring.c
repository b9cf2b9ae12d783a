/* Knows nothing of libbpf. The hashes here are specified in docs/hashing-specification.md. */
#include "dataplane/service_ring.h"

#include <endian.h>
#include <errno.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

/* The layout of a hash state is private to each release of the shared library. */
#define XXH_INLINE_ALL
#include <xxhash.h>

_Static_assert((int)CONFIG_MAX_BACKENDS <= RING_MAX_MEMBERS, "a service must fit a ring");
_Static_assert((int)CONFIG_MAX_TABLE_SIZE <= RING_MAX_SIZE, "a service must fit a ring");

struct ring_options service_ring_options(const struct config_service *service)
{
	static const enum ring_algorithm algorithms[] = {
		[ALGORITHM_BALANCED] = RING_BALANCED, [ALGORITHM_RING] = RING_PLAIN,
		[ALGORITHM_MAGLEV] = RING_MAGLEV,     [ALGORITHM_RENDEZVOUS] = RING_RENDEZVOUS,
		[ALGORITHM_JUMP] = RING_JUMP,         [ALGORITHM_MODULO] = RING_MODULO,
	};

	return (struct ring_options){ algorithms[service->algorithm], service->table_size,
				      service->vnodes };
}

static int explain_limit(const struct config_service *service, struct error *err)
{
	size_t count = service->backend_count;
	uint64_t scores = (uint64_t)service->table_size * count;

	if (service->algorithm == ALGORITHM_BALANCED)
		return error_set(err, -E2BIG,
				 "service \"%s\": %u vnodes would take too long to fill %u slots "
				 "for %zu backends; remove vnodes, or set it to %" PRIu64
				 " or more",
				 service->name, service->vnodes, service->table_size, count,
				 (scores - 1) / RING_MAX_SPARSENESS + 1);
	if (service->algorithm == ALGORITHM_RING)
		return error_set(
			err, -E2BIG,
			"service \"%s\": %u vnodes for each of %zu backends pass the limit "
			"of %d points; set vnodes to %zu or less, or use algorithm balanced",
			service->name, service->vnodes, count, RING_MAX_POINTS,
			RING_MAX_POINTS / count);
	return error_set(err, -E2BIG,
			 "service \"%s\": rendezvous would take too long over %u slots and %zu "
			 "backends; set table_size to %zu or less, or use algorithm balanced",
			 service->name, service->table_size, count, RING_MAX_SCORES / count);
}

int service_ring_check(const struct config_service *service, struct error *err)
{
	struct ring_options options = service_ring_options(service);
	int status = ring_check(&options, service->backend_count);

	if (!status)
		return 0;
	if (status == -E2BIG)
		return explain_limit(service, err);
	return error_set(err, status,
			 "service \"%s\": cannot build a table of %u slots for %zu backends; "
			 "table_size must be 1 to %d, and a prime for maglev",
			 service->name, options.size, service->backend_count, RING_MAX_SIZE);
}

const char *service_ring_identity(const struct config_backend *backend,
				  char text[ENDPOINT_TEXT_SIZE])
{
	return backend->name[0] ? backend->name
				: endpoint_format(&backend->address, backend->port, text);
}

static uint16_t weight_of(const struct config_backend *backend)
{
	return backend->guest ? 0 : backend->weight;
}

struct ring_member *service_ring_members(const struct config_service *service)
{
	size_t count = service->backend_count;
	struct ring_member *members = calloc(count + 1, sizeof(*members) + ENDPOINT_TEXT_SIZE);

	for (size_t i = 0; members && i < count; i++) {
		char *text = (char *)(members + count) + i * ENDPOINT_TEXT_SIZE;

		members[i].identity = service_ring_identity(&service->backends[i], text);
		members[i].weight = weight_of(&service->backends[i]);
		members[i].backup = service->backends[i].backup;
	}
	return members;
}

int service_ring_new(const struct config_service *service, struct ring **out, struct error *err)
{
	struct ring_options options = service_ring_options(service);
	int status = service_ring_check(service, err);
	struct ring_member *members;

	if (status)
		return status;
	members = service_ring_members(service);
	status = members ? ring_new(&options, members, service->backend_count, out) : -ENOMEM;
	free(members);
	if (status)
		return error_system(err, status, "service \"%s\": cannot build its table",
				    service->name);
	return 0;
}

static bool is_enabled(const struct config_backend *backend)
{
	return !backend->drain && !backend->guest;
}

/* Whether one of the backups, or one of the others, can take new flows. */
static bool any_serves(const struct config_service *service, const bool *usable, bool backup)
{
	for (size_t i = 0; i < service->backend_count; i++)
		if (usable[i] && service->backends[i].weight &&
		    service->backends[i].backup == backup)
			return true;
	return false;
}

void service_ring_usable(const struct config_service *service, const bool *healthy, bool *usable)
{
	for (size_t i = 0; i < service->backend_count; i++)
		usable[i] = is_enabled(&service->backends[i]) && (!healthy || healthy[i]);
	if (service->all_down == ALL_DOWN_SPREAD && !any_serves(service, usable, false) &&
	    !any_serves(service, usable, true))
		for (size_t i = 0; i < service->backend_count; i++)
			usable[i] = is_enabled(&service->backends[i]);
	if (!any_serves(service, usable, false))
		return;
	for (size_t i = 0; i < service->backend_count; i++)
		usable[i] &= !service->backends[i].backup;
}

uint64_t service_ring_fingerprint(const struct config_service *service)
{
	struct ring_options options = service_ring_options(service);
	uint64_t hash = XXH64(&options, sizeof(options), 0);

	for (size_t i = 0; i < service->backend_count; i++) {
		const struct config_backend *backend = &service->backends[i];
		uint16_t weight = weight_of(backend);

		hash = XXH64(&weight, sizeof(weight), hash + backend->backup);
		if (backend->port && !backend->name[0])
			hash = XXH64(&backend->port, sizeof(backend->port), ~hash);
		hash = backend->name[0] ? XXH64(backend->name, strlen(backend->name), hash)
					: XXH64(&backend->address, sizeof(backend->address), hash);
	}
	return hash;
}

/* A slot as the digest sees it: the IP version, or 0 for nobody, and the address. With a port of
 * the backend's own, the version is raised by one and the port follows. Returns the record's end.
 */
static uint8_t *put_record(uint8_t *to, const struct config_service *service, uint16_t owner)
{
	static const struct config_backend nobody;
	const struct config_backend *backend =
		owner == RING_NOBODY ? &nobody : &service->backends[owner];
	uint8_t family = backend->address.family;
	uint16_t port = htobe16(backend->port);

	*to++ = (family == AF_INET ? 4 : family == AF_INET6 ? 6 : 0) + !!port;
	to = mempcpy(to, backend->address.bytes, sizeof(backend->address.bytes));
	return port ? mempcpy(to, &port, sizeof(port)) : to;
}

void service_ring_digest(const struct config_service *service, const uint16_t *table,
			 char digest[DIGEST_SIZE])
{
	enum {
		BATCH = 512
	};
	uint8_t records[BATCH * sizeof(struct endpoint)];
	XXH3_state_t state;
	XXH128_hash_t hash;

	XXH3_128bits_reset(&state);
	for (uint32_t slot = 0; slot < service->table_size;) {
		uint8_t *end = records;

		for (size_t count = 0; count < BATCH && slot < service->table_size; count++)
			end = put_record(end, service, table[slot++]);
		XXH3_128bits_update(&state, records, end - records);
	}
	hash = XXH3_128bits_digest(&state);
	snprintf(digest, DIGEST_SIZE, "%016" PRIx64 "%016" PRIx64, hash.high64, hash.low64);
}

struct lb_hash_key service_ring_key(const char *hash_key)
{
	size_t length = strlen(hash_key);

	return (struct lb_hash_key){ { XXH64(hash_key, length, 1), XXH64(hash_key, length, 2) } };
}

uint32_t service_ring_client_slot(const struct config_service *service,
				  const struct lb_hash_key *key, const struct address *client,
				  uint16_t port)
{
	uint16_t wire_port = service->hash_on == HASH_ON_CLIENT ? 0 : __builtin_bswap16(port);
	uint64_t halves[2], hash;

	memcpy(halves, client->bytes, sizeof(halves));
	if (client->family == AF_INET6)
		hash = lb_hash6(key, le64toh(halves[0]), le64toh(halves[1]), wire_port);
	else
		hash = lb_hash4(key, le64toh(halves[0]), wire_port);
	return lb_slot(hash, service->table_size);
}

uint32_t service_ring_key_slot(const struct config_service *service, const struct lb_hash_key *key,
			       const void *text, size_t size)
{
	return lb_slot(XXH64(text, size, key->word[0]), service->table_size);
}
