#include "plan/replicas.h"

#include <stdlib.h>
#include <string.h>

enum {
	CACHE_ENTRIES = 1 << 25
};

struct replicas {
	const struct service_table *table;
	size_t count;

	/* A slot's list is at row slot % rows, if `cached` says slot + 1 there. */
	uint32_t rows, *cached;
	uint16_t *lists;

	/* Only when spreading; by backend. A zone is known by its first backend. */
	uint16_t *zones;
	bool *unlisted, *eligible;
};

static bool number_zones(struct replicas *replicas)
{
	const struct config_service *service = replicas->table->service;
	const struct config_backend *backends = service->backends;

	replicas->zones = calloc(service->backend_count + 1, sizeof(*replicas->zones));
	replicas->unlisted = malloc(service->backend_count + 1);
	replicas->eligible = malloc(service->backend_count + 1);
	for (size_t i = 0; replicas->zones && i < service->backend_count; i++) {
		size_t first = backends[i].zone[0] ? 0 : i;

		while (strcmp(backends[first].zone, backends[i].zone))
			first++;
		replicas->zones[i] = first;
	}
	return replicas->zones && replicas->unlisted && replicas->eligible;
}

struct replicas *replicas_new(const struct service_table *table, size_t wanted, bool spread_zones)
{
	struct replicas *replicas = calloc(1, sizeof(*replicas));

	if (!replicas)
		return NULL;
	replicas->table = table;
	for (size_t i = 0; i < table->service->backend_count; i++)
		replicas->count += table->weights[i] && replicas->count < wanted;
	replicas->rows = CACHE_ENTRIES / (replicas->count + 1);
	if (replicas->rows > table->service->table_size)
		replicas->rows = table->service->table_size;
	replicas->cached = calloc(replicas->rows, sizeof(*replicas->cached));
	replicas->lists = calloc(replicas->rows * replicas->count + 1, sizeof(*replicas->lists));
	if (replicas->cached && replicas->lists && (!spread_zones || number_zones(replicas)))
		return replicas;
	replicas_free(replicas);
	return NULL;
}

void replicas_free(struct replicas *replicas)
{
	if (!replicas)
		return;
	free(replicas->eligible);
	free(replicas->unlisted);
	free(replicas->zones);
	free(replicas->lists);
	free(replicas->cached);
	free(replicas);
}

size_t replicas_count(const struct replicas *replicas)
{
	return replicas->count;
}

static void list_across_zones(struct replicas *replicas, uint32_t slot, uint16_t *list)
{
	const struct service_table *table = replicas->table;
	size_t backends = table->service->backend_count;
	const uint16_t *zones = replicas->zones;
	bool *eligible = replicas->eligible;

	memcpy(replicas->unlisted, table->usable, backends);
	memcpy(eligible, table->usable, backends);
	for (size_t listed = 0; listed < replicas->count; listed++) {
		uint16_t zone;

		while (!ring_preference(table->ring, slot, eligible, &list[listed], 1))
			memcpy(eligible, replicas->unlisted, backends);
		replicas->unlisted[list[listed]] = false;
		zone = zones[list[listed]];
		for (size_t i = 0; i < backends; i++)
			eligible[i] &= zones[i] != zone;
	}
}

const uint16_t *replicas_of(struct replicas *replicas, uint32_t slot)
{
	const struct service_table *table = replicas->table;
	uint32_t row = slot % replicas->rows;
	uint16_t *list = replicas->lists + row * replicas->count;

	if (replicas->count <= 1)
		return &table->owners[slot];
	if (replicas->cached[row] == slot + 1)
		return list;
	if (replicas->zones)
		list_across_zones(replicas, slot, list);
	else
		ring_preference(table->ring, slot, table->usable, list, replicas->count);
	replicas->cached[row] = slot + 1;
	return list;
}
