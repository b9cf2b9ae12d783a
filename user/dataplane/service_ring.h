/* A configured service as a ring. The daemon and the commands that work on files both come
 * through here, so they cannot disagree. Members are indexes into service->backends. */
#pragma once

#include "config/config.h"
#include "flow_hash.h"
#include "ring/ring.h"

enum {
	DIGEST_SIZE = 33
};

/* The backend's name, or else its address and own port, written to `text`. */
const char *service_ring_identity(const struct config_backend *backend,
				  char text[ENDPOINT_TEXT_SIZE]);

struct ring_options service_ring_options(const struct config_service *service);

/* One block, which points into the service and which the caller frees. NULL without memory. */
struct ring_member *service_ring_members(const struct config_service *service);

/* Cheap. Fails where service_ring_new() would refuse the service. */
int service_ring_check(const struct config_service *service, struct error *err);

int service_ring_new(const struct config_service *service, struct ring **out, struct error *err);

/* Which backends take new flows, given which are healthy (NULL: all). Applies `state: drain`,
 * `backup` and `all_down`. `healthy` and `usable` may be the same array. */
void service_ring_usable(const struct config_service *service, const bool *healthy, bool *usable);

/* Equal for two services exactly when their rings are equal, member indexes included. */
uint64_t service_ring_fingerprint(const struct config_service *service);

/* Names a table by the address and port that each slot is sent to. */
void service_ring_digest(const struct config_service *service, const uint16_t *table,
			 char digest[DIGEST_SIZE]);

/* Expands the `hash_key` text. */
struct lb_hash_key service_ring_key(const char *hash_key);

/* The slot that the XDP program gives a client. */
uint32_t service_ring_client_slot(const struct config_service *service,
				  const struct lb_hash_key *key, const struct address *client,
				  uint16_t port);

/* The slot of a text key. */
uint32_t service_ring_key_slot(const struct config_service *service, const struct lb_hash_key *key,
			       const void *text, size_t size) __attribute__((nonnull));
