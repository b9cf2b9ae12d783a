/* What a service and its members need if their packets are translated. */
#include <endian.h>
#include <string.h>

#include "dataplane/draft/draft.h"
#include "nat_table.h"

/* A member with no next hop has its address too, since records know their backend by that. */
void draft_nat_path(struct draft *draft, size_t member, const struct next_hop *hop)
{
	const struct config_backend *backend = &draft->service->backends[member];
	struct lb_backend *out = &draft->backends[draft->seat_of[member]];
	size_t size = address_size(&backend->address);

	if (!forward_mode(draft->service->forward)->translates_destination)
		return;
	out->method = hop->resolved ? LB_SEND_NAT : LB_SEND_UNRESOLVED;
	out->port = htobe16(config_backend_port(draft->service, backend));
	memset(out->addresses, 0, sizeof(out->addresses));
	memcpy(out->addresses, hop->source.bytes, size);
	memcpy((uint8_t *)out->addresses + size, backend->address.bytes, size);
}

void draft_nat(struct draft *draft)
{
	const struct forward_mode *mode = forward_mode(draft->service->forward);

	if (!mode->translates_destination)
		return;
	draft->head.features |= 1 << LB_FEATURE_NAT;
	draft->head.nat = (mode->translates_source ? LB_NAT_SOURCE_TOO : 0) |
			  (draft->service->proxy_protocol ? LB_NAT_PROXY : 0);
}
