/* Each member's condition, and how frames are sent to it. */
#include <endian.h>
#include <stdlib.h>
#include <string.h>

#include "dataplane/draft/draft.h"

enum {
	IP4_HEADER = 20,
	IP6_HEADER = 40,
	UDP_HEADER = 8,
	NANOSECONDS_IN_MS = 1000000
};

/* For `replay` and tests: addresses from the ranges that are kept for documentation. */
static struct next_hop made_up_hop(const struct config *config,
				   const struct config_backend *backend)
{
	static const struct address source4 = { AF_INET, { 198, 51, 100, 1 } };
	static const struct address source6 = { AF_INET6, { 0x20, 0x01, 0x0d, 0xb8, [15] = 1 } };
	bool is_ip4 = backend->address.family == AF_INET;
	struct next_hop hop = { .mtu = config->mtu,
				.resolved = true,
				.source_mac = { 2, 0, 0, 0, 0, 1 },
				.destination_mac = { 2, is_ip4 ? 4 : 6 },
				.source = is_ip4 ? config->source4 : config->source6 };

	if (!hop.source.family)
		hop.source = is_ip4 ? source4 : source6;
	if (backend->has_mac) {
		memcpy(hop.destination_mac, backend->mac, sizeof(backend->mac));
		return hop;
	}
	for (size_t i = 0; i < sizeof(backend->address.bytes); i++)
		hop.destination_mac[2 + i % 4] ^= backend->address.bytes[i];
	return hop;
}

static enum lb_method method_of(const struct config_service *service, bool is_ip4)
{
	if (service->forward == FORWARD_L2)
		return LB_SEND_L2;
	if (service->forward == FORWARD_GUE)
		return is_ip4 ? LB_SEND_GUE4 : LB_SEND_GUE6;
	return is_ip4 ? LB_SEND_IPIP4 : LB_SEND_IPIP6;
}

/* Leaves room for the longest hop list, so that a flow's path MTU does not depend on its slot. */
static uint16_t max_length_of(const struct config_service *service, bool is_ip4, uint32_t mtu)
{
	uint32_t overhead = service->forward == FORWARD_L2 ? 0 : is_ip4 ? IP4_HEADER : IP6_HEADER;

	if (service->forward == FORWARD_GUE)
		overhead += UDP_HEADER + sizeof(struct gue_header);
	if (service->second_chance)
		overhead += sizeof(struct gue_hops) + (size_t)GUE_MAX_HOPS * (is_ip4 ? 4 : 16);
	if (!mtu || mtu > UINT16_MAX)
		mtu = UINT16_MAX;
	return mtu > overhead ? mtu - overhead : 0;
}

static void describe_path(struct lb_backend *out, const struct config_service *service,
			  const struct address *address, const struct next_hop *hop)
{
	size_t size = address_size(address);

	out->method = LB_SEND_UNRESOLVED;
	if (!hop->resolved)
		return;
	out->method = method_of(service, address->family == AF_INET);
	out->max_length = max_length_of(service, address->family == AF_INET, hop->mtu);
	out->ifindex = hop->ifindex;
	memcpy(out->macs, hop->destination_mac, 6);
	memcpy(out->macs + 6, hop->source_mac, 6);
	for (size_t i = 0; i < hop->tag_count; i++)
		out->tags[i] = htobe32((uint32_t)hop->tags[i].protocol << 16 | hop->tags[i].id);
	memcpy(out->addresses, hop->source.bytes, size);
	memcpy((uint8_t *)out->addresses + size, address->bytes, size);
	if (address->family == AF_INET)
		out->addresses[1] = lb_address_sum(out->addresses[0]);
}

/* Returns the verdict, and leaves in `alive` whether the member counts as healthy. */
static enum backend_health describe_member(struct draft *draft, size_t member)
{
	const struct config_backend *backend = &draft->service->backends[member];
	const struct dataplane_desired *desired = draft->desired;
	struct backend_condition condition = { HEALTH_UP, made_up_hop(desired->config, backend) };
	uint32_t seat = draft->seat_of[member];

	if (desired->describe)
		desired->describe(desired->context, draft->index, member, &condition);
	describe_path(&draft->backends[seat], draft->service, &backend->address, &condition.hop);
	draft->alive[member] =
		condition.health == HEALTH_UP ||
		(condition.health == HEALTH_UNKNOWN && draft->stays[seat] &&
		 !draft->old.stored->history && draft->seats[seat].flags & SEAT_HEALTHY);
	return condition.health;
}

/* The step that the seat's slow start has reached. */
static uint8_t ramp_step(struct draft *draft, struct stored_seat *seat)
{
	uint64_t length = (uint64_t)draft->service->slow_start * NANOSECONDS_IN_MS, step;

	if (!seat->ramp_start || draft->now - seat->ramp_start >= length) {
		seat->ramp_start = 0;
		return RAMP_STEPS;
	}
	step = 1 + (draft->now - seat->ramp_start) * (RAMP_STEPS - 1) / length;
	draft_due_at(draft, seat->ramp_start + step * length / (RAMP_STEPS - 1) + 1);
	return step;
}

static void settle_member(struct draft *draft, size_t member, bool judged)
{
	const struct config_backend *backend = &draft->service->backends[member];
	struct stored_seat *seat = &draft->seats[draft->seat_of[member]];
	bool usable = draft->usable[member] && backend->weight;
	bool founder =
		seat->flags & SEAT_FOUNDER || (draft->old.head && draft->old.stored->history);

	if (!usable)
		seat->ramp_start = 0;
	else if (!(seat->flags & SEAT_USABLE) && !founder)
		seat->ramp_start = draft->now;
	draft->steps[member] = ramp_step(draft, seat);
	seat->flags = (draft->alive[member] ? SEAT_HEALTHY : 0) |
		      (backend->drain ? SEAT_DRAINING : 0) | (usable ? SEAT_USABLE : 0) |
		      (founder && !judged ? SEAT_FOUNDER : 0);
	draft->alive[member] |= draft->usable[member]; /* `all_down: spread` */
	draft->backends[draft->seat_of[member]].alive = draft->alive[member];
}

static int by_key(const void *first, const void *second)
{
	const struct lb_pair *a = first, *b = second;

	return (a->key > b->key) - (a->key < b->key);
}

static void list_quic_ids(struct draft *draft)
{
	for (size_t i = 0; i < draft->service->backend_count; i++) {
		const struct config_backend *backend = &draft->service->backends[i];
		__u64 id[2] = { 0 };

		if (!backend->quic_id_size)
			continue;
		memcpy(id, backend->quic_id, backend->quic_id_size);
		draft->head.quic_id_size = backend->quic_id_size;
		draft->quic[draft->head.quic_count++] =
			(struct lb_pair){ .key = lb_quic_key(id), .value = draft->seat_of[i] };
	}
	qsort(draft->quic, draft->head.quic_count, sizeof(*draft->quic), by_key);
}

void draft_backends(struct draft *draft)
{
	size_t count = draft->service->backend_count;
	bool judged[CONFIG_MAX_BACKENDS];

	for (size_t i = 0; i < count; i++)
		judged[i] = describe_member(draft, i) != HEALTH_UNKNOWN;
	service_ring_usable(draft->service, draft->alive, draft->usable);
	for (size_t i = 0; i < count; i++)
		settle_member(draft, i, judged[i]);
	list_quic_ids(draft);
}
