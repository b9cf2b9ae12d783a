/* What must hold of every frame that the program gives back. */
#include <linux/bpf.h>
#include <string.h>

#include "support/rig.h"

static void assert_no_fault(const char *fault)
{
	if (fault)
		fail_msg("%s", fault);
}

/* Returns the size of the Ethernet header. */
static size_t check_link_header(int family)
{
	const uint8_t *frame = rig.out.bytes, *at = frame + 12;

	assert_memory_equal(frame, "\2\0\0\2", 4);
	assert_memory_equal(frame + 6, "\2\0\0\0\1\0", 6);
	rig.service = frame[4];
	rig.backend = frame[5];
	assert_in_range(rig.service, 0, rig.config->service_count - 1);
	assert_in_range(rig.backend, 0, rig.config->services[rig.service].backend_count - 1);
	for (size_t i = 0; i < 2 && rig.setup.tags[i].protocol; i++, at += 4) {
		assert_int_equal(at[0] << 8 | at[1], rig.setup.tags[i].protocol);
		assert_int_equal(at[2] << 8 | at[3], rig.setup.tags[i].id);
	}
	assert_int_equal(at[0] << 8 | at[1], family == 4 ? 0x0800 : 0x86dd);
	return at + 2 - frame;
}

/* Only the TTL and the checksum may differ. A wrong checksum stays just as wrong. */
static void check_l2(const uint8_t *ip, int family)
{
	size_t size = rig.in.bytes + rig.in.size - ip, ttl_at = family == 4 ? 8 : 7;
	const uint8_t *out = rig.out.bytes + check_link_header(family);
	size_t rest_at = family == 4 ? 12 : 8;

	assert_int_equal(rig.out.bytes + rig.out.size - out, size);
	assert_memory_equal(out, ip, ttl_at);
	assert_int_equal(out[ttl_at], ip[ttl_at] - 1);
	assert_int_not_equal(out[ttl_at], 0);
	assert_int_equal(memcmp(out + rest_at, ip + rest_at, size - rest_at), 0);
	if (family == 4) {
		assert_int_equal(out[9], ip[9]);
		assert_int_equal(frame_checksum(out, 20, 0), frame_checksum(ip, 20, 0));
	}
}

static void check_outer_header(const uint8_t *ip, int family, const struct address *backend)
{
	const struct frame_packet *outer = &rig.view.ip;

	assert_int_equal(rig.view.padding, 0);
	if (!rig.setup.sources)
		assert_string_equal(outer->source,
				    outer->version == 4 ? "10.0.2.11" : "2001:db8:2::11");
	assert_string_equal(outer->destination, ADDRESS_TEXT(backend));
	assert_int_equal(outer->ttl, 64);
	assert_int_equal(outer->tos, family == 4 ? ip[1] : (uint8_t)(ip[0] << 4 | ip[1] >> 4));
	assert_false(outer->more_fragments || outer->fragment_offset);
	if (outer->version == 4)
		assert_int_equal(outer->dont_fragment, family == 6 || ip[6] & 0x40);
	else
		assert_int_not_equal(outer->flow_label, 0);
	if (rig.setup.mtu)
		assert_in_range(outer->size, 0, rig.setup.mtu);
}

static void check_tunnel(const uint8_t *ip, int family)
{
	const struct config_service *service;
	const struct frame_packet *outer = &rig.view.ip;
	size_t size = rig_ip_size();
	struct frame_packet inner;

	assert_no_fault(frame_parse(rig.out.bytes, rig.out.size, &rig.view));
	check_link_header(outer->version);
	service = &rig.config->services[rig.service];
	check_outer_header(ip, family, &service->backends[rig.backend].address);
	if (service->forward == FORWARD_GUE) {
		assert_int_equal(outer->protocol, IPPROTO_UDP);
		assert_int_equal(outer->destination_port, service->gue_port);
		assert_in_range(outer->source_port, 49152, 65535);
		assert_int_equal(outer->checksum, 0);
		assert_int_equal(outer->payload[0] != 0, service->second_chance);
	}
	assert_int_equal(service->forward == FORWARD_GUE ? outer->payload[1] : outer->protocol,
			 family == 4 ? IPPROTO_IPIP : IPPROTO_IPV6);
	/* The inner packet has just the faults that it came with. */
	assert_string_equal(frame_unwrap(outer, &rig.tunnel) ?: "",
			    frame_parse_packet(ip, size, &inner) ?: "");
	assert_int_equal(rig.out.bytes + rig.out.size - rig.tunnel.inner.bytes, size);
	assert_int_equal(memcmp(rig.tunnel.inner.bytes, ip, size), 0);
	assert_int_equal(rig.tunnel.next_hop, 0);
	assert_in_range(rig.tunnel.hop_count, 0, 4);
}

static void check_forwarded(void)
{
	const uint8_t *ip = rig_ip();
	bool by_bond = rig.setup.mac_count && rig.setup.macs->bond == rig.setup.ifindex;
	bool elsewhere = rig.setup.ifindex && rig.setup.ifindex != RIG_INGRESS && !by_bond;
	size_t service = rig.out.bytes[4];

	assert_int_equal(rig.action, elsewhere ? XDP_REDIRECT : XDP_TX);
	assert_in_range(ip + rig_ip_size() - rig.in.bytes, 0, rig.in.size);
	assert_in_range(service, 0, rig.config->service_count - 1);
	if (rig.config->services[service].forward == FORWARD_L2)
		check_l2(ip, ip[0] >> 4);
	else
		check_tunnel(ip, ip[0] >> 4);
}

/* The client's packet in a piece's frame. */
static struct frame_packet open_piece(const struct frame *piece)
{
	assert_no_fault(frame_parse(piece->bytes, piece->size, &rig.view));
	assert_memory_equal(piece->bytes, rig.out.bytes, rig.view.ip.bytes - piece->bytes);
	assert_in_range(rig.view.ip.size, 0, rig.setup.mtu);
	assert_int_equal(rig.view.padding, 0);
	check_link_header(rig.view.ip.version);
	if (rig.way->forward == FORWARD_L2)
		return rig.view.ip;
	assert_string_equal(rig.view.ip.destination, rig_backend_address(rig.backend));
	assert_no_fault(frame_unwrap(&rig.view.ip, &rig.tunnel));
	return rig.tunnel.inner;
}

/* In order, they hold just what the packet held. An IPv6 packet has no destination options. */
static void check_pieces(void)
{
	struct frame_packet whole, piece;
	size_t done = 0;
	uint32_t id = 0;

	assert_no_fault(frame_parse_packet(rig_ip(), rig_ip_size(), &whole));
	for (size_t i = 0; i < rig.piece_count; i++) {
		size_t size;

		piece = open_piece(&rig.pieces[i]);
		size = piece.bytes + piece.size - piece.transport;
		if (!i)
			id = whole.version == 4 || whole.id ? whole.id : piece.id;
		assert_int_equal(piece.id, id);
		assert_string_equal(piece.source, whole.source);
		assert_string_equal(piece.destination, whole.destination);
		assert_int_equal(piece.protocol, whole.protocol);
		assert_int_equal(piece.tos, whole.tos);
		assert_int_equal(piece.fragment_offset, whole.fragment_offset + done);
		assert_int_equal(piece.more_fragments,
				 whole.more_fragments || i + 1 < rig.piece_count);
		assert_memory_equal(piece.transport, whole.transport + done, size);
		done += size;
	}
	assert_int_equal(done, whole.bytes + whole.size - whole.transport);
}

/* It goes back the way it came, tags and all. Its checksums are right if the request's were. */
static void check_reply(void)
{
	size_t link_size = rig_ip() - rig.in.bytes;
	const struct frame_packet *reply = &rig.view.ip;
	struct frame_view request;

	assert_int_equal(rig.action, XDP_TX);
	assert_memory_equal(rig.out.bytes, rig.in.bytes + 6, 6);
	assert_memory_equal(rig.out.bytes + 6, rig.in.bytes, 6);
	assert_memory_equal(rig.out.bytes + 12, rig.in.bytes + 12, link_size - 12);
	if (frame_parse(rig.in.bytes, rig.in.size, &request))
		return;
	assert_no_fault(frame_parse(rig.out.bytes, rig.out.size, &rig.view));
	assert_string_equal(reply->source, request.ip.destination);
	assert_string_equal(reply->destination, request.ip.source);
	assert_int_equal(reply->protocol, reply->version == 4 ? IPPROTO_ICMP : IPPROTO_ICMPV6);
	assert_int_equal(reply->ttl, 64);
	if (rig.outcome == LB_REPLIED_TOO_BIG || frame_checksum_holds(&request.ip))
		assert_true(frame_checksum_holds(reply));
}

void rig_check_output(void)
{
	rig.service = rig.backend = -1;
	rig.tunnel.hop_count = 0;
	if (rig.piece_count) {
		assert_outcome(rig.outcome, LB_FORWARDED);
		assert_int_equal(rig.action, XDP_DROP);
		check_pieces();
	} else if (rig.outcome == LB_FORWARDED) {
		check_forwarded();
	} else if (rig.outcome == LB_PASSED) {
		assert_int_equal(rig.action, XDP_PASS);
		assert_int_equal(rig.out.size, rig.in.size);
		assert_int_equal(memcmp(rig.out.bytes, rig.in.bytes, rig.in.size), 0);
	} else if (rig.outcome < LB_FIRST_DROP) {
		check_reply();
	} else {
		assert_int_equal(rig.action, XDP_DROP);
	}
}
