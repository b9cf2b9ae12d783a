/* Open addressing with linear probing. A key's upper bits give its place, and it is in the sample
 * while its lowest `halvings` bits are zero. */
#include "replay/flows.h"

#include <stdlib.h>
#include <xxhash.h>

enum {
	CAPACITY = FLOWS_EXACT * 4 / 3
};

struct flows {
	size_t count;
	unsigned int halvings;
	struct flow entries[CAPACITY];
};

struct flows *flows_new(void)
{
	return calloc(1, sizeof(struct flows));
}

void flows_free(struct flows *flows)
{
	free(flows);
}

uint64_t flows_weight(const struct flows *flows)
{
	return 1ULL << flows->halvings;
}

static bool in_sample(const struct flows *flows, uint64_t key)
{
	return !(key & (flows_weight(flows) - 1));
}

/* Never zero, which marks a free entry. */
static uint64_t key_of(const struct packet *packet)
{
	return XXH3_64bits(&packet->flow, sizeof(packet->flow)) ?: 1;
}

static struct flow *probe(struct flows *flows, uint64_t key)
{
	size_t at = (key >> 32) * CAPACITY >> 32;

	while (flows->entries[at].key && flows->entries[at].key != key)
		at = (at + 1) % CAPACITY;
	return &flows->entries[at];
}

/* Starting at a free entry, each survivor is put back at or before its old place, and no later gap
 * can cut it off. */
static void halve(struct flows *flows)
{
	size_t start = probe(flows, 0) - flows->entries;

	flows->halvings++;
	for (size_t i = 1; i < CAPACITY; i++) {
		struct flow *entry = &flows->entries[(start + i) % CAPACITY], flow = *entry;

		if (!flow.key)
			continue;
		*entry = (struct flow){ 0 };
		if (in_sample(flows, flow.key))
			*probe(flows, flow.key) = flow;
		else
			flows->count--;
	}
}

struct flow *flows_find(struct flows *flows, const struct packet *packet, bool add)
{
	uint64_t key = key_of(packet);

	while (in_sample(flows, key)) {
		struct flow *flow = probe(flows, key);

		if (flow->key || !add)
			return flow->key ? flow : NULL;
		if (flows->count < FLOWS_EXACT) {
			flows->count++;
			flow->key = key;
			return flow;
		}
		halve(flows);
	}
	return NULL;
}
