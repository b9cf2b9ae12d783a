/* Rings, kept from one change to the next and shared by services with equal members. */
#pragma once

#include "dataplane/service_ring.h"

struct cached_ring {
	struct cached_ring *next;
	uint64_t fingerprint;
	struct ring *ring;
	uint16_t *preferences; /* see ring_cache_preferences() */
	bool wanted;
};

/* Finds or builds the service's ring. */
int ring_cache_get(struct cached_ring **cache, const struct config_service *service,
		   uint64_t fingerprint, struct cached_ring **out, struct error *err);

/* Builds the rings that the configuration's services lack, on several CPUs. It calls
 * `serve_queries`, if there is one, on this thread. A ring that fails is left for ring_cache_get()
 * to explain. `fingerprints` has one for each service. */
void ring_cache_fill(struct cached_ring **cache, const struct config *config,
		     const uint64_t *fingerprints, void (*serve_queries)(void *context),
		     void *context);

/* The start of every slot's preference list, with all members usable and RING_NOBODY past its end.
 * It is costly, so it is worked out at the first call and kept. NULL without memory. */
enum {
	CACHED_PREFERENCES = 6
};
const uint16_t *ring_cache_preferences(struct cached_ring *entry, uint32_t size);

/* Frees the rings that are not marked as wanted, and clears the marks. */
void ring_cache_trim(struct cached_ring **cache);
