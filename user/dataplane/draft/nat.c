/* What a service and its members need if their packets are translated. */
#include "dataplane/draft/draft.h"

void draft_nat_path(struct draft *draft, size_t member, const struct next_hop *hop)
{
	(void)draft, (void)member, (void)hop;
}

void draft_nat(struct draft *draft)
{
	(void)draft;
}
