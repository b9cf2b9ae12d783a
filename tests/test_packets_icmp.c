/* ICMP: pings, the errors that the balancer makes, and routers' errors about a service's replies.
 */
#include <string.h>

#include "support/rig.h"

static const struct frame_tag two_tags[] = { { FRAME_DOT1AD, 7 }, { FRAME_DOT1Q, 0x2064 } };

static void expect_echo(const struct frame_spec *ping)
{
	struct frame_view request;

	assert_outcome(rig_send(ping), LB_REPLIED_PING);
	assert_null(frame_parse(rig.in.bytes, rig.in.size, &request));
	assert_int_equal(rig.view.ip.icmp_type, rig.family == 4 ? 0 : 129);
	assert_int_equal(rig.view.ip.icmp_code, 0);
	assert_int_equal(rig.view.ip.icmp_rest, ping->icmp_rest);
	assert_int_equal(rig.view.ip.payload_size, request.ip.payload_size);
	assert_int_equal(memcmp(rig.view.ip.payload, request.ip.payload, request.ip.payload_size),
			 0);
}

static void ping_is_answered_in_every_shape(void)
{
	static const size_t sizes[] = { 0, 1, 56, 1472, 8972 };
	struct frame_spec ping = rig_ping();

	for (size_t i = 0; i < 4 * COUNT(sizes); i++) {
		ping.payload_size = sizes[i / 4];
		ping.ttl = 1 + i;
		ping.padding = i % 3;
		memset(ping.tags, 0, sizeof(ping.tags));
		memcpy(ping.tags, two_tags, i % 3 * sizeof(*two_tags));
		ping.options = i % 2 * 8;
		ping.extensions[0] = i % 2 ? FRAME_DESTINATION_OPTIONS : 0;
		expect_echo(&ping);
	}
}

/* An IPv4 echo reply of nothing but zeroes has the one checksum, 0xffff, that RFC 1624 misses. */
static void ping_of_all_zeroes_or_all_ones_gets_a_valid_checksum(void)
{
	struct frame_spec ping = rig_ping();
	uint8_t payload[56];

	ping.payload = payload;
	for (int ones = 0; ones < 2; ones++) {
		memset(payload, -ones, sizeof(payload));
		ping.icmp_rest = -ones;
		expect_echo(&ping);
	}
}

static void other_icmp_is_the_hosts(void)
{
	static const uint8_t types[][2] = { { 0, 129 }, { 5, 137 }, { 13, 135 }, { 128, 8 } };
	struct frame_spec spec = rig_ping();

	for (size_t i = 0; i < COUNT(types); i++) {
		spec.icmp_type = types[i][rig.family == 6];
		assert_outcome(rig_send(&spec), LB_PASSED);
	}
	spec = rig_ping();
	spec.piece.size = 32;
	for (; spec.piece.offset <= 32; spec.piece.offset += 32)
		assert_outcome(rig_send(&spec), LB_PASSED);
	spec = rig_ping();
	spec.destination = rig.family == 4 ? "192.0.2.11" : "2001:db8:ffff::11";
	assert_outcome(rig_send(&spec), LB_PASSED);
}

static void nothing_is_sent_to_a_multicast_or_unspecified_source(void)
{
	static const char *const sources[][2] = { { "224.0.0.1", "ff02::1" },
						  { "0.0.0.0", "::" },
						  { "255.255.255.255", "ff0e::1" } };
	struct frame_spec ping = rig_ping();

	SERVE(.mtu = 1500);
	for (size_t i = 0; i < COUNT(sources); i++) {
		ping.source = sources[i][rig.family == 6];
		assert_outcome(rig_send(&ping), LB_DROP_MALFORMED);
		assert_outcome(SEND(.source = ping.source, .ip_size = 1600, .dont_fragment = true),
			       LB_DROP_TOO_BIG);
	}
}

static void expect_too_big(const struct frame_spec *spec, uint32_t mtu)
{
	const struct frame_packet *error = &rig.view.ip;
	size_t most = rig.family == 4 ? 576 : 1280;

	assert_outcome(rig_send(spec), LB_REPLIED_TOO_BIG);
	assert_int_equal(error->icmp_type, rig.family == 4 ? 3 : 2);
	assert_int_equal(error->icmp_code, rig.family == 4 ? 4 : 0);
	assert_int_equal(error->icmp_rest, mtu);
	assert_int_equal(error->size, most);
	assert_int_equal(rig.view.padding, 0);
	assert_false(error->more_fragments || error->fragment_offset);
	assert_memory_equal(error->payload, rig_ip(), error->payload_size);
}

static void what_fits_is_sent_and_what_does_not_is_told_the_room(void)
{
	uint32_t room = 1500 - rig.way->overhead;
	const size_t sizes[] = { room + 1, room + 2, 1501, 9000, 65535 };

	SERVE(.mtu = 1500);
	for (int udp = 0; udp < 2; udp++) {
		assert_outcome(SEND(.protocol = udp, .ip_size = room, .dont_fragment = true),
			       LB_FORWARDED);
		assert_outcome(SEND(.protocol = udp, .ip_size = room, .padding = 4), LB_FORWARDED);
		for (size_t i = 0; i < COUNT(sizes); i++) {
			struct frame_spec spec = { .protocol = udp, .ip_size = sizes[i] };

			if (rig.family == 4)
				assert_outcome(rig_send(&spec), LB_DROP_TOO_BIG);
			spec.dont_fragment = true;
			expect_too_big(&spec, room);
		}
	}
}

static void too_big_is_valid_for_any_payload_and_shape(void)
{
	static uint8_t payload[1600];
	struct frame_spec spec = { .ip_size = 1600, .dont_fragment = true, .payload = payload };

	SERVE(.mtu = 1500, .tags = { { FRAME_DOT1Q, 200 } });
	for (int i = 0; i < 12; i++) {
		memset(payload, i % 2 ? 0xff : 0, sizeof(payload));
		memcpy(spec.tags, two_tags, i / 4 * sizeof(*two_tags));
		spec.options = i / 2 % 2 * 40;
		spec.extensions[0] = i / 2 % 2 ? FRAME_HOP_BY_HOP : 0;
		spec.padding = i % 3;
		expect_too_big(&spec, 1500 - rig.way->overhead);
	}
}

static void without_an_mtu_the_outer_length_field_is_the_limit(void)
{
	assert_outcome(SEND(.ip_size = 65535 - rig.way->overhead), LB_FORWARDED);
	if (rig.way->forward != FORWARD_L2 && rig.way->outer_family == 4)
		assert_outcome(SEND(.ip_size = 65535 - 19, .dont_fragment = true),
			       LB_REPLIED_TOO_BIG);
}

static int errors_for(int packets)
{
	int errors = 0;

	BUILD(.ip_size = 1501, .dont_fragment = true);
	while (packets--)
		if (rig_run() == LB_REPLIED_TOO_BIG)
			errors++;
		else
			assert_outcome(rig.outcome, LB_DROP_ICMP_RATE_LIMIT);
	return errors;
}

static void errors_are_limited_to_1000_a_second_in_bursts_of_100(void)
{
	SERVE(.mtu = 1500);
	assert_int_equal(errors_for(105), 100);
	assert_outcome(SEND(), LB_FORWARDED);
	rig_wait(7);
	assert_int_equal(errors_for(10), 7);
	rig_wait(60000);
	assert_int_equal(errors_for(105), 100);
}

static void error_is_never_answered_with_an_error(void)
{
	struct frame_spec reply = rig_reply(FRAME_TCP, RIG_CLIENT_PORT), error = rig_error(&reply);

	SERVE(.mtu = 1500);
	reply.payload_size = 1500;
	error.dont_fragment = true;
	assert_outcome(rig_send(&error), LB_DROP_TOO_BIG);
}

static void every_error_reaches_the_backend_of_the_quoted_flow(void)
{
	static const uint8_t kinds[][2][2] = {
		{ { 3, 4 }, { 2, 0 } },  /* too big */
		{ { 3, 3 }, { 1, 4 } },  /* unreachable */
		{ { 11, 0 }, { 3, 0 } }, /* time exceeded */
		{ { 12, 0 }, { 4, 0 } }, /* parameter problem */
	};

	for (size_t i = 0; i < RIG_BACKENDS * COUNT(kinds); i++) {
		int backend = i / COUNT(kinds);
		struct frame_spec reply = rig_reply(i % 3 == 0, rig_port_of(backend));
		struct frame_spec error = rig_error(&reply);

		error.icmp_type = kinds[i % COUNT(kinds)][rig.family == 6][0];
		error.icmp_code = kinds[i % COUNT(kinds)][rig.family == 6][1];
		assert_reaches(rig_send(&error), backend);
	}
}

static void error_and_quote_may_have_any_shape(void)
{
	struct frame_spec reply = rig_reply(FRAME_TCP, rig_port_of(3)), error = rig_error(&reply);

	rig.row = "the least that RFC 792 quotes";
	reply.ip_size = 1500;
	error.payload_size = rig_ip_header_size() + 8;
	assert_reaches(rig_send(&error), 3);

	rig.row = "options, extension headers, tags and padding";
	error.payload_size = 200;
	reply.options = error.options = 8;
	reply.extensions[0] = error.extensions[0] = FRAME_DESTINATION_OPTIONS;
	memcpy(error.tags, two_tags, sizeof(two_tags));
	error.padding = 4;
	assert_reaches(rig_send(&error), 3);

	rig.row = "a first fragment";
	reply.piece.size = 800;
	assert_reaches(rig_send(&error), 3);
}

static void error_about_anything_else_is_the_hosts(void)
{
	struct frame_spec reply = rig_reply(FRAME_TCP, RIG_CLIENT_PORT), error = rig_error(&reply);

	reply.source_port = 22;
	assert_outcome(rig_send(&error), LB_PASSED);
	reply.source_port = RIG_PORT;
	reply.source = rig.family == 4 ? "192.0.2.11" : "2001:db8:ffff::11";
	assert_outcome(rig_send(&error), LB_PASSED);
	reply = rig_reply(FRAME_ICMP, 0);
	assert_outcome(rig_send(&error), LB_PASSED);
	reply = rig_reply(FRAME_UDP, RIG_CLIENT_PORT);
	reply.piece.offset = reply.piece.size = 8;
	assert_outcome(rig_send(&error), LB_PASSED);
}

static void error_follows_a_flow_that_a_change_left_behind(void)
{
	for (int udp = 0; udp < 2; udp++) {
		uint16_t port = rig_port_of(2);
		struct frame_spec reply = rig_reply(udp, port), error = rig_error(&reply);

		assert_reaches(SEND(.protocol = udp, .source_port = port), 2);
		CHANGE(.draining = 1 << 2);
		assert_reaches(rig_send(&error), 2);
		assert_reaches(SEND(.protocol = udp, .source_port = port), 2);
		assert_reaches(rig_send(&error), 2);
		SERVE();
	}
}

static void error_neither_starts_a_record_nor_keeps_one_alive(void)
{
	uint16_t port = rig_port_of(2);
	struct frame_spec reply = rig_reply(FRAME_UDP, port), error = rig_error(&reply);
	int heir;

	assert_reaches(rig_send(&error), 2);
	CHANGE(.draining = 1 << 2);
	heir = rig_owner(port);
	assert_reaches(SEND(.protocol = FRAME_UDP, .source_port = port), heir);
	CHANGE();
	rig_wait(25000);
	assert_reaches(rig_send(&error), heir);
	rig_wait(25000);
	assert_reaches(SEND(.protocol = FRAME_UDP, .source_port = port), 2);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		RIG_CASE(ping_is_answered_in_every_shape),
		RIG_IPIP(ping_of_all_zeroes_or_all_ones_gets_a_valid_checksum),
		RIG_IPIP(other_icmp_is_the_hosts),
		RIG_CASE(nothing_is_sent_to_a_multicast_or_unspecified_source),
		RIG_CASE(what_fits_is_sent_and_what_does_not_is_told_the_room),
		RIG_CASE(too_big_is_valid_for_any_payload_and_shape),
		RIG_CASE(without_an_mtu_the_outer_length_field_is_the_limit),
		RIG_IPIP(errors_are_limited_to_1000_a_second_in_bursts_of_100),
		RIG_CASE(error_is_never_answered_with_an_error),
		RIG_CASE(every_error_reaches_the_backend_of_the_quoted_flow),
		RIG_CASE(error_and_quote_may_have_any_shape),
		RIG_IPIP(error_about_anything_else_is_the_hosts),
		RIG_CASE(error_follows_a_flow_that_a_change_left_behind),
		RIG_IPIP(error_neither_starts_a_record_nor_keeps_one_alive),
	};

	return cmocka_run_group_tests(tests, NULL, rig_close);
}
