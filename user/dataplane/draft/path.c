/* How frames are sent to a service's members. */
#include <endian.h>
#include <linux/if_ether.h>
#include <string.h>

#include "dataplane/draft/draft.h"
#include "dataplane/draft/quic_ids.h"

/* For `replay` and tests: addresses from the ranges that are kept for documentation. */
struct next_hop draft_made_up_hop(const struct config *config, const struct config_backend *backend)
{
	static const struct address source4 = { AF_INET, { 198, 51, 100, 1 } };
	static const struct address source6 = { AF_INET6, { 0x20, 0x01, 0x0d, 0xb8, [15] = 1 } };
	bool is_ip4 = backend->address.family == AF_INET;
	struct next_hop hop = { .mtu = config->mtu,
				.resolved = true,
				.source_mac = { 2, 0, 0, 0, 0, 1 },
				.destination_mac = { 2, is_ip4 ? 4 : 6 },
				.source = is_ip4 ? config->source4 : config->source6 };
	uint32_t words[4];

	if (!hop.source.family)
		hop.source = is_ip4 ? source4 : source6;
	if (backend->has_mac) {
		memcpy(hop.destination_mac, backend->mac, sizeof(backend->mac));
		return hop;
	}
	memcpy(words, backend->address.bytes, sizeof(words));
	words[0] ^= words[1] ^ words[2] ^ words[3];
	memcpy(hop.destination_mac + 2, words, sizeof(*words));
	return hop;
}

static enum lb_method method_of(const struct forward_mode *mode, bool is_ip4)
{
	if (!mode->tunnel)
		return LB_SEND_L2;
	if (mode->over_udp)
		return is_ip4 ? LB_SEND_GUE4 : LB_SEND_GUE6;
	return is_ip4 ? LB_SEND_IPIP4 : LB_SEND_IPIP6;
}

static uint16_t max_length_of(const struct config_service *service, int family, uint32_t mtu)
{
	uint32_t overhead = forward_overhead(service->forward, family, service->second_chance);

	if (!mtu || mtu > UINT16_MAX)
		mtu = UINT16_MAX;
	return mtu > overhead ? mtu - overhead : 0;
}

/* Of a wider prefix only the first 256 addresses are used, which is enough for any NIC's queues. */
static uint8_t source_mask_of(const struct config *config, const struct address *source)
{
	bool is_ip4 = source->family == AF_INET;
	unsigned int bits = is_ip4 ? config->source4_host_bits : config->source6_host_bits;

	if (!address_equal(source, is_ip4 ? &config->source4 : &config->source6))
		return 0;
	return bits < 8 ? (1U << bits) - 1 : UINT8_MAX;
}

void draft_path(struct draft *draft, size_t member, const struct next_hop *hop)
{
	const struct config_service *service = draft->service;
	const struct address *address = &service->backends[member].address;
	struct lb_backend *out = &draft->backends[draft->seat_of[member]];
	size_t size = address_size(address);

	out->method = LB_SEND_UNRESOLVED;
	if (!hop->resolved)
		return;
	out->method = method_of(forward_mode(service->forward), address->family == AF_INET);
	out->max_length = max_length_of(service, address->family, hop->mtu);
	out->ifindex = hop->ifindex;
	memcpy(out->macs, hop->destination_mac, 6);
	memcpy(out->macs + 6, hop->source_mac, 6);
	for (size_t i = 0; i < hop->tag_count; i++)
		out->tags[i] =
			hop->tags[i].id |
			(hop->tags[i].protocol == ETH_P_8021AD ? LB_TAG_8021AD : LB_TAG_8021Q);
	out->tag_size = hop->tag_count * sizeof(struct vlan_tag);
	memcpy(out->addresses, hop->source.bytes, size);
	memcpy((uint8_t *)out->addresses + size, address->bytes, size);
	if (forward_mode(service->forward)->tunnel)
		out->source_mask = source_mask_of(draft->desired->config, &hop->source);
	if (out->source_mask || hop->tag_count || service->second_chance)
		draft->head.features |= LB_VARIED_HEADERS;
	if (out->source_mask && out->method == LB_SEND_IPIP4)
		out->method = LB_SEND_IPIP4_VARIED;
	if (address->family == AF_INET)
		out->addresses[1] = lb_address_sum(out->addresses[0]);
}

void draft_sending(struct draft *draft)
{
	draft->head.gue_port = htobe16(draft->service->gue_port);
	draft_quic_ids(draft);
}
