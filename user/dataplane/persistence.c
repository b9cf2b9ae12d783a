/* Persistence, as a feature of the data plane. Its records lie in the flow table. */
#include "dataplane/draft/draft.h"
#include "dataplane/feature.h"

static bool is_used(const struct dataplane *dp, const struct config *config)
{
	(void)dp;
	for (size_t i = 0; i < config->service_count; i++)
		if (config->services[i].persistence)
			return true;
	return false;
}

static void draft_persistence(struct dataplane *dp, struct draft *draft)
{
	(void)dp;
	if (!draft->service->persistence)
		return;
	draft->head.features |= 1 << LB_FEATURE_PERSISTENCE;
	draft->head.client_bits[0] = draft->service->persistence_prefix4;
	draft->head.client_bits[1] = draft->service->persistence_prefix6;
}

const struct feature persistence_feature = { .used = is_used, .draft = draft_persistence };
