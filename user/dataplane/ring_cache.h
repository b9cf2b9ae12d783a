/* Rings, kept from one change to the next and shared by services with equal members. */
#pragma once

#include "dataplane/service_ring.h"

struct cached_ring {
	struct cached_ring *next;
	uint64_t fingerprint;
	struct ring *ring;
	bool wanted;
};

/* Finds or builds the service's ring. */
int ring_cache_get(struct cached_ring **cache, const struct config_service *service,
		   uint64_t fingerprint, struct cached_ring **out, struct error *err);

/* Frees the rings that are not marked as wanted, and clears the marks. */
void ring_cache_trim(struct cached_ring **cache);
