/* Digests of the parts of a file that should be the same on every peer. They depend on what the
 * file means, and not on its spelling or on the order of its services and backends. */
#include <stdlib.h>
#include <string.h>
#include <xxhash.h>

#include "sync/state.h"

static int by_endpoint(const void *a, const void *b)
{
	struct endpoint first = config_backend_endpoint(a), second = config_backend_endpoint(b);

	return memcmp(&first, &second, sizeof(first));
}

static uint64_t lists_digest(const struct config_list *allow, const struct config_list *deny)
{
	return (allow->prefixes ? 3 * allow->prefixes->digest + 1 : 0) +
	       (deny->prefixes ? deny->prefixes->digest : 0);
}

static uint64_t service_digest(const struct config_service *service)
{
	struct config_service sorted;
	struct config alone;
	uint64_t digest = 0;
	char *text = NULL;

	config_init(&alone);
	alone.services = &sorted;
	alone.service_count = 1;
	if (config_copy_service(&sorted, service)) {
		if (sorted.backend_count)
			qsort(sorted.backends, sorted.backend_count, sizeof(*sorted.backends),
			      by_endpoint);
		text = config_to_yaml(&alone);
	}
	if (text)
		digest = XXH3_64bits_withSeed(text, strlen(text),
					      lists_digest(&service->allow, &service->deny));
	free(text);
	config_clear_service(&sorted);
	return digest;
}

static uint64_t addresses_digest(const struct address *addresses, size_t count)
{
	uint64_t digest = 0;

	for (size_t i = 0; i < count; i++)
		digest += XXH3_64bits(addresses[i].bytes, address_size(&addresses[i]));
	return digest;
}

void file_digests(const struct config *file, uint64_t digests[SYNC_DIFFERENCE_COUNT])
{
	digests[SYNC_HASH_KEY] = XXH3_64bits(file->hash_key, strlen(file->hash_key));
	digests[SYNC_SERVICES] = 0;
	for (size_t i = 0; i < file->service_count; i++)
		digests[SYNC_SERVICES] += service_digest(&file->services[i]);
	digests[SYNC_SETTINGS] = file->max_flows + lists_digest(&file->allow, &file->deny) +
				 addresses_digest(file->sync.peers, file->sync.peer_count);
}
