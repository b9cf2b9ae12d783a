/* A flow is in the sample while the lowest `halvings` bits of its key are zero. */
#include "replay/flows.h"

#include <stdlib.h>
#include <xxhash.h>

#include "lib/item_set.h"

struct flows {
	struct item_set set;
	unsigned int halvings;
};

struct flows *flows_new(void)
{
	struct flows *flows = calloc(1, sizeof(*flows));

	if (flows)
		flows->set.key_size = sizeof(uint64_t);
	return flows;
}

void flows_free(struct flows *flows)
{
	if (flows)
		item_set_clear(&flows->set, free);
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

static bool keep_if_sampled(void *item, void *flows)
{
	if (in_sample(flows, ((const struct flow *)item)->key))
		return true;
	free(item);
	return false;
}

/* Running out of memory halves the sample too. */
struct flow *flows_find(struct flows *flows, const struct packet *packet, bool add)
{
	uint64_t key = XXH3_64bits(&packet->flow, sizeof(packet->flow));

	while (in_sample(flows, key)) {
		struct flow *flow = add && flows->set.count < FLOWS_EXACT
					    ? item_set_obtain(&flows->set, &key, sizeof(*flow))
					    : item_set_find(&flows->set, &key);

		if (flow || !add || !flows->set.count)
			return flow;
		flows->halvings++;
		item_set_retain(&flows->set, keep_if_sampled, flows);
	}
	return NULL;
}
