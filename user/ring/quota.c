/* Shares of the table in whole slots. Each is its exact value rounded down or up. */
#include <stdlib.h>

#include "ring/internal.h"

static int compare_keys(const void *a, const void *b)
{
	uint64_t first = *(const uint64_t *)a, second = *(const uint64_t *)b;

	return (first > second) - (first < second);
}

uint32_t *quotas_new(const struct ring *ring)
{
	uint32_t *quotas = calloc(ring->count, sizeof(*quotas)), spare = ring->size;
	uint64_t *queue = calloc(ring->count, sizeof(*queue));

	if (!quotas || !queue) {
		free(queue);
		free(quotas);
		return NULL;
	}
	for (uint32_t rank = 0; rank < ring->count; rank++) {
		uint64_t share = (uint64_t)ring->size * ring->members[rank].weight;

		quotas[rank] = share / ring->total_weight;
		spare -= quotas[rank];
		queue[rank] = (ring->total_weight - share % ring->total_weight) << 16 | rank;
	}
	qsort(queue, ring->count, sizeof(*queue), compare_keys);
	for (uint32_t i = 0; i < spare; i++)
		quotas[(uint16_t)queue[i]]++;
	free(queue);
	return quotas;
}
