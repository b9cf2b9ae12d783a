/* Jump and modulo: both take a slot's hash to a numbered bucket. Members hold consecutive buckets
 * in the caller's order, one for each unit of weight. */
#include <errno.h>
#include <stdlib.h>

#include "ring/internal.h"

/* Lamping and Veach's jump consistent hash, with its one division done on integers. */
static uint32_t jump_bucket(uint64_t hash, uint32_t buckets)
{
	uint64_t bucket = 0;

	for (uint64_t next = 0; next < buckets; next = ((bucket + 1) << 31) / ((hash >> 33) + 1)) {
		bucket = next;
		hash = hash * 2862933555777941757 + 1;
	}
	return bucket;
}

static uint32_t modulo_bucket(uint64_t hash, uint32_t buckets)
{
	return hash % buckets;
}

/* `ends` holds, for each index, the number of buckets up to and including its own. */
static uint16_t holder(const uint32_t *ends, uint32_t count, uint32_t bucket)
{
	uint32_t index = 0;

	for (; count > 1; count -= count / 2)
		index += ends[index + count / 2 - 1] <= bucket ? count / 2 : 0;
	return index;
}

static int fill(struct ring *ring, uint32_t (*bucket_of)(uint64_t hash, uint32_t buckets))
{
	uint32_t *ends = calloc(RING_MAX_MEMBERS, sizeof(*ends)), count = 0;

	if (!ends)
		return -ENOMEM;
	for (uint32_t rank = 0; rank < ring->count; rank++) {
		uint32_t index = ring->members[rank].index;

		ends[index] = ring->members[rank].weight;
		count = index < count ? count : index + 1;
	}
	for (uint32_t index = 1; index < count; index++)
		ends[index] += ends[index - 1];
	for (uint32_t slot = 0; slot < ring->size; slot++)
		ring->home[slot] =
			holder(ends, count, bucket_of(splitmix(0, slot), ring->total_weight));
	free(ends);
	return 0;
}

int jump_build(struct ring *ring, const struct ring_options *options)
{
	(void)options;
	return fill(ring, jump_bucket);
}

int modulo_build(struct ring *ring, const struct ring_options *options)
{
	(void)options;
	return fill(ring, modulo_bucket);
}
