/* What nat and fullnat do to single packets. */
#include <linux/bpf.h>
#include <stdlib.h>
#include <string.h>

#include "support/nat_rig.h"

static const enum frame_protocol protocols[] = { FRAME_TCP, FRAME_UDP };

static uint8_t *transport_of(struct frame *frame, struct frame_view *view)
{
	assert_null(frame_parse(frame->bytes, frame->size, view));
	return (uint8_t *)view->ip.transport;
}

static uint8_t *checksum_of(struct frame *frame, struct frame_view *view)
{
	uint8_t *transport = transport_of(frame, view);

	return transport + (view->ip.protocol == IPPROTO_TCP ? 16 : 6);
}

static void connections_are_translated_both_ways(void)
{
	for (size_t i = 0; i < COUNT(protocols); i++) {
		struct nat_link link = nat_connect(protocols[i], RIG_CLIENT_PORT);

		assert_string_equal(link.target, nat_host(21 + link.backend));
		assert_int_equal(link.target_port, NAT_RIG_BACKEND_PORT);
		assert_string_equal(link.source, nat.full ? nat.own : nat.client);
		if (nat.full)
			assert_in_range(link.source_port, 1024, 32767);
		else
			assert_int_equal(link.source_port, RIG_CLIENT_PORT);
		nat_assert_carries(&link);
		assert_int_equal(nat.action, XDP_TX);
	}
}

static void backend_port_is_its_own_or_the_services_or_the_clients(void)
{
	NAT_CHANGE(.backends = "1");
	assert_int_equal(nat_connect(FRAME_TCP, 1).target_port, RIG_PORT);
	NAT_CHANGE(.backends = "1", .keys = "backend_port: 81");
	assert_int_equal(nat_connect(FRAME_TCP, 2).target_port, 81);
	NAT_CHANGE(.backends = "1:82", .keys = "backend_port: 81");
	assert_int_equal(nat_connect(FRAME_TCP, 3).target_port, 82);
}

static void both_directions_are_counted_for_their_backend(void)
{
	struct nat_link link = nat_connect(FRAME_TCP, RIG_CLIENT_PORT);
	struct backend_report before, after;

	dataplane_backend_report(nat.dataplane, 0, link.backend, &before);
	FROM_CLIENT(&link, .ip_size = 100);
	FROM_BACKEND(&link, .ip_size = 1000);
	FROM_BACKEND(&link, .ip_size = 500, .tcp_flags = FRAME_FIN | FRAME_ACK);
	dataplane_backend_report(nat.dataplane, 0, link.backend, &after);
	assert_int_equal(after.packets - before.packets, 1);
	assert_int_equal(after.bytes - before.bytes, 100);
	assert_int_equal(after.returned_packets - before.returned_packets, 2);
	assert_int_equal(after.returned_bytes - before.returned_bytes, 1500);
}

static void trace_shows_a_reply_as_its_clients(void)
{
	struct nat_link link = nat_connect(FRAME_TCP, RIG_CLIENT_PORT);

	nat.traced = true;
	FROM_BACKEND(&link);
	assert_true(nat.verdict.is_reply);
	assert_int_equal(nat.verdict.backend, link.backend);
	assert_string_equal(ADDRESS_TEXT(&nat.verdict.client), nat.client);
	assert_string_equal(ADDRESS_TEXT(&nat.verdict.destination), nat.address);
	assert_string_equal(ADDRESS_TEXT(&nat.verdict.translated_client.address), link.source);
	assert_int_equal(nat.verdict.translated_client.port, link.source_port);
	assert_int_equal(nat.verdict.translated_destination.port, NAT_RIG_BACKEND_PORT);
}

static void only_replies_with_a_record_are_touched(void)
{
	struct nat_link link = nat_connect(FRAME_TCP, RIG_CLIENT_PORT), other = link;

	other.source_port++;
	assert_outcome(FROM_BACKEND(&other), LB_PASSED);
	other = link;
	other.target_port++;
	assert_outcome(FROM_BACKEND(&other), LB_PASSED);
	other = link;
	other.protocol = FRAME_UDP;
	assert_outcome(FROM_BACKEND(&other), LB_PASSED);
	assert_outcome(FROM_BACKEND(&link, .tcp_flags = FRAME_SYN), LB_PASSED);
	assert_outcome(NAT_SEND(.source = link.source, .destination = link.target,
				.source_port = link.source_port,
				.destination_port = link.target_port),
		       LB_PASSED);
	nat_assert_carries(&link);
}

static void direct_connection_on_the_ports_of_a_closed_one_is_left_alone(void)
{
	struct nat_link link = nat_connect(FRAME_TCP, RIG_CLIENT_PORT);

	FROM_BACKEND(&link, .tcp_flags = FRAME_FIN | FRAME_ACK);
	FROM_CLIENT(&link, .tcp_flags = FRAME_FIN | FRAME_ACK);
	assert_outcome(FROM_BACKEND(&link), LB_RETURNED);
	assert_outcome(FROM_BACKEND(&link, .tcp_flags = FRAME_SYN | FRAME_ACK), LB_PASSED);
	assert_outcome(FROM_BACKEND(&link), LB_PASSED);
}

static void replies_leave_the_way_that_the_client_last_came(void)
{
	static const uint8_t second_router[6] = { 2, 9, 9, 9, 9, 9 };
	static const struct frame_spec ways[] = {
		{ .tags = { { FRAME_DOT1Q, 7 } } },
		{ .tags = { { FRAME_DOT1AD, 4094 }, { FRAME_DOT1Q, 9 } } },
		{ .source_mac = second_router },
		{ .source_mac = second_router, .tags = { { FRAME_DOT1Q, 8 } } },
		{ 0 },
	};
	struct nat_link link;

	NAT_CHANGE(.tags = { { FRAME_DOT1Q, 20 } }, .ifindex = 42);
	link = nat_connect(FRAME_TCP, RIG_CLIENT_PORT);
	for (size_t i = 0; i < 2 * COUNT(ways); i++) {
		const struct frame_spec *way = &ways[i / 2];
		struct frame_spec expected = nat_as_forwarded(&link, *way);

		nat_wait(100);
		assert_outcome(nat_from_client(&link, way), LB_FORWARDED);
		nat_assert_sent(&expected);
		assert_int_equal(nat.action, XDP_REDIRECT);
		expected = nat_as_returned(&link, (struct frame_spec){ 0 });
		expected.destination_mac = way->source_mac ?: frame_router_mac;
		memcpy(expected.tags, way->tags, sizeof(way->tags));
		nat_wait(100);
		assert_outcome(FROM_BACKEND(&link, .tags = { { FRAME_DOT1Q, 20 } }), LB_RETURNED);
		nat_assert_sent(&expected);
	}
}

static void segment_of_no_connection_gets_a_reset(void)
{
	struct nat_link link = { 0 };

	assert_outcome(FROM_CLIENT(&link, .acknowledgement = 77, .payload_size = 300,
				   .tags = { { FRAME_DOT1Q, 5 } }),
		       LB_REPLIED_RESET);
	assert_string_equal(nat.view.ip.source, nat.address);
	assert_string_equal(nat.view.ip.destination, nat.client);
	assert_int_equal(nat.view.ip.destination_port, RIG_CLIENT_PORT);
	assert_int_equal(nat.view.ip.tcp_flags, FRAME_RST);
	assert_memory_equal(nat.view.ip.transport + 4, "\0\0\0\x4d", 4);
	assert_int_equal(nat.view.ip.payload_size + nat.view.padding, 0);
	assert_int_equal(nat.view.tags[0].id, 5);
	assert_memory_equal(nat.view.destination_mac, frame_router_mac, 6);
	assert_true(frame_checksum_holds(&nat.view.ip));

	assert_outcome(
		FROM_CLIENT(&link, .tcp_flags = FRAME_FIN, .sequence = 10, .payload_size = 5),
		LB_REPLIED_RESET);
	assert_int_equal(nat.view.ip.tcp_flags, FRAME_RST | FRAME_ACK);
	assert_memory_equal(nat.view.ip.transport + 8, "\0\0\0\x10", 4);
	assert_outcome(FROM_CLIENT(&link, .tcp_flags = FRAME_RST), LB_DROP_NAT_NO_CONNECTION);
}

static void resets_are_paced(void)
{
	struct nat_link link = { 0 };
	int resets = 0;

	for (int i = 0; i < 2000; i++)
		resets += FROM_CLIENT(&link) == LB_REPLIED_RESET;
	assert_in_range(resets, 250, 1500);
	nat_wait(1000);
	assert_outcome(FROM_CLIENT(&link), LB_REPLIED_RESET);
}

static void last_hop_is_dropped_both_ways(void)
{
	struct nat_link link = nat_connect(FRAME_TCP, RIG_CLIENT_PORT);

	assert_outcome(FROM_CLIENT(&link, .ttl = 2), LB_FORWARDED);
	assert_outcome(FROM_CLIENT(&link, .ttl = 1), LB_DROP_TTL_EXPIRED);
	assert_outcome(FROM_BACKEND(&link, .ttl = 1), LB_DROP_TTL_EXPIRED);
}

static void packet_too_big_for_the_backend_is_answered(void)
{
	struct nat_link link;

	NAT_CHANGE(.mtu = 1400);
	link = nat_connect(FRAME_TCP, RIG_CLIENT_PORT);
	assert_outcome(FROM_CLIENT(&link, .ip_size = 1400, .dont_fragment = true), LB_FORWARDED);
	assert_outcome(FROM_CLIENT(&link, .ip_size = 1401, .dont_fragment = true),
		       LB_REPLIED_TOO_BIG);
	assert_int_equal(nat.view.ip.icmp_rest, 1400);
	assert_string_equal(nat.view.ip.source, nat.address);
	assert_string_equal(nat.view.ip.destination, nat.client);
	assert_true(frame_checksum_holds(&nat.view.ip));
}

static void datagram_without_a_checksum_stays_so(void)
{
	struct nat_link link = nat_connect(FRAME_UDP, RIG_CLIENT_PORT);
	struct frame_spec spec = nat_as_sent(&link, (struct frame_spec){ .payload_size = 9 });
	struct frame_view view;

	memset(checksum_of(frame_build(&nat.in, &spec), &view), 0, 2);
	assert_outcome(nat_run(), LB_FORWARDED);
	assert_int_equal(nat.view.ip.checksum, 0);
}

static void checksum_that_comes_to_zero_is_written_as_ones(void)
{
	struct nat_link link = nat_connect(FRAME_UDP, RIG_CLIENT_PORT);
	uint8_t payload[2] = { 0 };
	struct frame_spec spec = { .payload = payload, .payload_size = 2 };

	nat_from_client(&link, &spec);
	memcpy(payload, nat.view.ip.transport + 6, 2);
	nat_from_client(&link, &spec);
	assert_int_equal(nat.view.ip.checksum, 0xffff);
	assert_true(frame_checksum_holds(&nat.view.ip));
}

/* As veth and virtio hand them over. */
static void unfinished_checksums_are_finished(void)
{
	static const size_t sizes[] = { 0, 1, 235, 236, 237, 1400, 8901 };

	for (size_t i = 0; i < COUNT(sizes) * 4; i++) {
		struct nat_link link = nat_connect(protocols[i % 2], RIG_CLIENT_PORT + i);
		struct frame_spec spec = { .payload_size = sizes[i / 4] };
		struct frame_spec in = (i & 2 ? nat_as_answered : nat_as_sent)(&link, spec);
		struct frame_spec out = (i & 2 ? nat_as_returned : nat_as_forwarded)(&link, spec);
		struct frame_view view;
		uint8_t *field = checksum_of(frame_build(&nat.in, &in), &view);
		size_t size = view.ip.bytes + view.ip.size - view.ip.transport;
		uint16_t sum = ~frame_checksum(
			"", 0, frame_pseudo_sum(view.ip.bytes, view.ip.protocol, size));

		field[0] = sum >> 8;
		field[1] = sum;
		nat_run();
		nat_assert_sent(&out);
	}
}

static void damaged_packet_stays_damaged(void)
{
	struct nat_link link = nat_connect(FRAME_TCP, RIG_CLIENT_PORT);
	struct frame_spec spec = nat_as_sent(&link, (struct frame_spec){ .payload_size = 50 });

	frame_build(&nat.in, &spec);
	nat.in.bytes[nat.in.size - 1] ^= 1;
	assert_outcome(nat_run(), LB_FORWARDED);
	assert_false(frame_checksum_holds(&nat.view.ip));
}

static struct frame_spec error_about(const struct frame_spec *quoted, size_t cut)
{
	return (struct frame_spec){ .protocol = FRAME_ICMP,
				    .icmp_type = nat.family == 4 ? 3 : 2,
				    .icmp_code = nat.family == 4 ? 4 : 0,
				    .icmp_rest = 1300,
				    .source = nat.router,
				    .destination = quoted->source,
				    .inner = quoted,
				    .payload_size = cut };
}

/* `sent` has become `seen` on its way, and a router there complains. */
static void assert_error_gets_back(struct frame_spec sent, struct frame_spec seen, size_t cut,
				   const struct frame_spec *way_back)
{
	struct frame_spec error = error_about(&seen, cut), expected = error_about(&sent, cut);

	sent.ttl = seen.ttl;
	if (strcmp(seen.destination, sent.destination) != 0)
		expected.source = sent.destination;
	expected.ttl = 63;
	expected.source_mac = way_back->source_mac;
	expected.destination_mac = way_back->destination_mac;
	assert_in_range(nat_send(&error), LB_FORWARDED, LB_RETURNED);
	nat_assert_sent(&expected);
}

static void errors_are_translated_both_ways_with_their_quotes(void)
{
	const size_t header = nat.family == 4 ? 20 : 40;
	const size_t cuts[] = { header + 8, header + 20, header + 21, 500 };
	const struct frame_spec spec = { .payload_size = 900, .sequence = 5000 };

	for (size_t i = 0; i < 2 * COUNT(cuts); i++) {
		struct nat_link link = nat_connect(protocols[i % 2], RIG_CLIENT_PORT + i);
		struct frame_spec forwarded = nat_as_forwarded(&link, spec);
		struct frame_spec returned = nat_as_returned(&link, spec);

		assert_error_gets_back(nat_as_sent(&link, spec), forwarded, cuts[i / 2], &returned);
		assert_error_gets_back(nat_as_answered(&link, spec), returned, cuts[i / 2],
				       &forwarded);
	}
}

static void errors_about_no_connection_go_no_further(void)
{
	struct nat_link link = nat_connect(FRAME_TCP, RIG_CLIENT_PORT);
	struct frame_spec quoted = nat_as_forwarded(&link, (struct frame_spec){ 0 });
	struct frame_spec error = error_about(&quoted, 0);

	quoted.source_port++;
	assert_outcome(nat_send(&error), LB_PASSED);
	quoted = nat_as_returned(&link, (struct frame_spec){ 0 });
	quoted.destination_port++;
	error = error_about(&quoted, 0);
	assert_outcome(nat_send(&error), LB_DROP_NAT_NO_CONNECTION);
}

/* Gives the id with which the pieces left. */
static uint32_t assert_pieces_arrive(struct nat_link *link, bool is_reply, uint32_t id)
{
	static const size_t offsets[] = { 0, 2000, 1000 };
	struct frame_spec spec = { .payload_size = 2900, .id = id }, expected;
	uint32_t new_id = 0;

	for (size_t i = 0; i < COUNT(offsets); i++) {
		spec.piece.offset = offsets[i];
		spec.piece.size =
			offsets[i] == 2000 ? (link->protocol == FRAME_UDP ? 908 : 920) : 1000;
		if (is_reply)
			assert_outcome(nat_from_backend(link, &spec), LB_RETURNED);
		else
			assert_outcome(nat_from_client(link, &spec), LB_FORWARDED);
		expected = (is_reply ? nat_as_returned : nat_as_forwarded)(link, spec);
		expected.id = new_id = i ? new_id : nat.view.ip.id;
		nat_assert_sent(&expected);
	}
	return new_id;
}

static void fragments_pass_both_ways(void)
{
	for (size_t i = 0; i < COUNT(protocols); i++) {
		struct nat_link link = nat_connect(protocols[i], RIG_CLIENT_PORT);

		assert_pieces_arrive(&link, false, 7 + i);
		assert_int_equal(assert_pieces_arrive(&link, true, 7 + i), 7 + i);
	}
}

static void two_clients_fragments_get_different_ids(void)
{
	struct nat_link first = { FRAME_UDP }, second = { FRAME_UDP, nat.other_client };

	nat_begin(&first);
	nat_begin(&second);
	assert_int_not_equal(assert_pieces_arrive(&first, false, 7),
			     assert_pieces_arrive(&second, false, 7));
}

static void fragment_ahead_of_its_ports_is_not_guessed_at(void)
{
	struct nat_link link = nat_connect(FRAME_UDP, RIG_CLIENT_PORT);
	const struct frame_spec late = { .payload_size = 2000, .id = 9, .piece = { 1000, 500 } };

	assert_outcome(nat_from_client(&link, &late), LB_DROP_UNKNOWN_FRAGMENT);
	assert_outcome(nat_from_backend(&link, &late), LB_PASSED);
}

static void truncated_packets_are_never_sent(void)
{
	for (size_t i = 0; i < 2 * COUNT(protocols); i++) {
		struct nat_link link = nat_connect(protocols[i % 2], RIG_CLIENT_PORT + i);
		struct frame_spec spec = (i & 2 ? nat_as_answered : nat_as_sent)(
			&link, (struct frame_spec){ .payload_size = 3 });
		size_t whole = frame_build(&nat.in, &spec)->size;

		for (nat.in.size = 14; nat.in.size < whole; nat.in.size++) {
			enum lb_outcome outcome = nat_run();

			assert_true(outcome == LB_PASSED ||
				    (outcome == LB_DROP_MALFORMED && i < 2));
		}
	}
}

static unsigned int seed;

static uint32_t any(uint32_t below)
{
	return rand_r(&seed) % below;
}

static struct frame_spec any_packet(uint8_t *payload)
{
	static const enum frame_extension extensions[] = { FRAME_HOP_BY_HOP,
							   FRAME_DESTINATION_OPTIONS };
	struct frame_spec spec = {
		.ttl = 3 + any(250),
		.tos = any(256),
		.dont_fragment = any(2),
		.id = any(65536),
		.flow_label = any(1 << 20),
		.tcp_flags = FRAME_ACK | (any(2) ? FRAME_PSH : 0),
		.sequence = any(RAND_MAX) * 2,
		.acknowledgement = any(RAND_MAX) * 2,
		.payload = payload,
		.payload_size = any(8) ? any(200) : any(5000),
		.padding = any(8) ? 0 : any(20),
	};

	for (size_t i = 0; i < spec.payload_size; i++)
		payload[i] = any(4) ? any(256) : 0xff;
	if (!any(4) && nat.family == 4)
		spec.options = 4 * any(11);
	if (!any(4) && nat.family == 6)
		spec.extensions[0] = extensions[any(2)];
	return spec;
}

/* Swaps a frame's ends, which leaves every checksum as it is. */
static void mirror(struct frame *frame)
{
	struct frame_view view;
	uint8_t *ports = transport_of(frame, &view), spare[16];
	size_t size = nat.family == 4 ? 4 : 16;
	uint8_t *addresses = (uint8_t *)view.ip.bytes + (nat.family == 4 ? 12 : 8);
	struct {
		uint8_t *first;
		size_t size;
	} pairs[] = { { frame->bytes, 6 }, { addresses, size }, { ports, 2 } };

	for (size_t i = 0; i < COUNT(pairs); i++) {
		memcpy(spare, pairs[i].first, pairs[i].size);
		memcpy(pairs[i].first, pairs[i].first + pairs[i].size, pairs[i].size);
		memcpy(pairs[i].first + pairs[i].size, spare, pairs[i].size);
	}
}

/* The backend sends back the very bytes that it got. */
static void there_and_back_restores_every_packet(void)
{
	static uint8_t payload[5000];

	seed = nat.family + nat.full;
	for (int round = 0; round < 40; round++) {
		struct nat_link link = nat_connect(protocols[any(2)], 1000 * round + 1 + any(999));

		for (int i = 0; i < 25; i++) {
			struct frame_spec spec = any_packet(payload), expected;

			assert_outcome(nat_from_client(&link, &spec), LB_FORWARDED);
			assert_true(frame_checksum_holds(&nat.view.ip));
			nat.in.size = nat.out.size;
			memcpy(nat.in.bytes, nat.out.bytes, nat.out.size);
			mirror(&nat.in);
			assert_outcome(nat_run(), LB_RETURNED);
			assert_true(frame_checksum_holds(&nat.view.ip));
			mirror(&nat.out);
			expected = nat_as_sent(&link, spec);
			expected.ttl -= 2;
			nat_assert_sent(&expected);
			if (!any(10))
				nat_wait(any(2000));
		}
	}
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		NAT_CASE(connections_are_translated_both_ways),
		NAT_CASE(backend_port_is_its_own_or_the_services_or_the_clients),
		NAT_CASE(both_directions_are_counted_for_their_backend),
		NAT_CASE(trace_shows_a_reply_as_its_clients),
		NAT_CASE(only_replies_with_a_record_are_touched),
		NAT_CASE(direct_connection_on_the_ports_of_a_closed_one_is_left_alone),
		NAT_CASE(replies_leave_the_way_that_the_client_last_came),
		NAT_CASE(segment_of_no_connection_gets_a_reset),
		NAT_ONCE(resets_are_paced),
		NAT_CASE(last_hop_is_dropped_both_ways),
		NAT_CASE(packet_too_big_for_the_backend_is_answered),
		NAT_CASE(datagram_without_a_checksum_stays_so),
		NAT_CASE(checksum_that_comes_to_zero_is_written_as_ones),
		NAT_CASE(unfinished_checksums_are_finished),
		NAT_CASE(damaged_packet_stays_damaged),
		NAT_CASE(errors_are_translated_both_ways_with_their_quotes),
		NAT_CASE(errors_about_no_connection_go_no_further),
		NAT_CASE(fragments_pass_both_ways),
		FULLNAT_CASE(two_clients_fragments_get_different_ids),
		NAT_CASE(fragment_ahead_of_its_ports_is_not_guessed_at),
		NAT_CASE(truncated_packets_are_never_sent),
		NAT_CASE(there_and_back_restores_every_packet),
	};

	return cmocka_run_group_tests(tests, nat_rig_open, nat_rig_close);
}
