#include "dataplane/ring_cache.h"

#include <errno.h>
#include <stdlib.h>

int ring_cache_get(struct cached_ring **cache, const struct config_service *service,
		   uint64_t fingerprint, struct cached_ring **out, struct error *err)
{
	struct cached_ring *entry;
	int result;

	for (*out = *cache; *out; *out = (*out)->next)
		if ((*out)->fingerprint == fingerprint)
			return 0;
	entry = malloc(sizeof(*entry));
	if (!entry)
		return error_system(err, -ENOMEM, "service \"%s\"", service->name);
	*entry = (struct cached_ring){ .next = *cache, .fingerprint = fingerprint };
	result = service_ring_new(service, &entry->ring, err);
	if (result)
		free(entry);
	else
		*out = *cache = entry;
	return result;
}

const uint16_t *ring_cache_preferences(struct cached_ring *entry, uint32_t size)
{
	if (entry->preferences)
		return entry->preferences;
	entry->preferences = malloc(sizeof(uint16_t) * CACHED_PREFERENCES * size);
	for (size_t slot = 0; entry->preferences && slot < size; slot++) {
		uint16_t *list = entry->preferences + slot * CACHED_PREFERENCES;
		size_t count = ring_preference(entry->ring, slot, NULL, list, CACHED_PREFERENCES);

		while (count < CACHED_PREFERENCES)
			list[count++] = RING_NOBODY;
	}
	return entry->preferences;
}

void ring_cache_trim(struct cached_ring **cache)
{
	while (*cache) {
		struct cached_ring *entry = *cache;

		if (entry->wanted) {
			entry->wanted = false;
			cache = &entry->next;
		} else {
			*cache = entry->next;
			ring_free(entry->ring);
			free(entry->preferences);
			free(entry);
		}
	}
}
