/* The PROXY protocol's header, segment by segment. vmtests/test_nat_proxy.py has real servers. */
#include <arpa/inet.h>
#include <string.h>

#include "support/nat_rig.h"

enum {
	START = NAT_RIG_CLIENT_ISN + 1,
	THEIRS = NAT_RIG_BACKEND_ISN + 1
};

static size_t header_size(void)
{
	return nat.family == 4 ? 28 : 52;
}

static uint32_t number_at(size_t offset)
{
	uint32_t number;

	memcpy(&number, nat.view.ip.transport + offset, sizeof(number));
	return ntohl(number);
}

static uint32_t sequence(void)
{
	return number_at(4);
}

static uint32_t acknowledgement(void)
{
	return number_at(8);
}

static void syn_ack(const struct nat_link *link, uint32_t start)
{
	assert_outcome(FROM_BACKEND(link, .tcp_flags = FRAME_SYN | FRAME_ACK,
				    .sequence = NAT_RIG_BACKEND_ISN,
				    .acknowledgement = start - header_size()),
		       LB_RETURNED);
	assert_int_equal(acknowledgement(), start);
	assert_true(frame_checksum_holds(&nat.view.ip));
}

static struct nat_link answered_link(void)
{
	struct nat_link link = { 0 };

	NAT_CHANGE(.keys = "proxy_protocol: true", .mtu = 1500);
	assert_outcome(nat_begin(&link), LB_FORWARDED);
	assert_int_equal(sequence(), NAT_RIG_CLIENT_ISN - header_size());
	syn_ack(&link, START);
	return link;
}

/* `spec` has `text` as its payload. */
static void assert_gets_header(struct nat_link *link, struct frame_spec spec, const char *text)
{
	size_t size = nat.family == 4 ? 4 : 16;
	int family = nat.family == 4 ? AF_INET : AF_INET6;
	uint8_t payload[100] = "\r\n\r\n\0\r\nQUIT\n\x21";
	struct frame_spec expected;

	payload[13] = nat.family == 4 ? 0x11 : 0x21;
	payload[15] = 2 * size + 4;
	inet_pton(family, nat.client, payload + 16);
	inet_pton(family, nat.address, payload + 16 + size);
	memcpy(payload + 16 + 2 * size, (uint16_t[]){ htons(RIG_CLIENT_PORT), htons(RIG_PORT) }, 4);
	memcpy(payload + header_size(), text, strlen(text) + 1);
	spec.acknowledgement = THEIRS;
	spec.payload = text;
	spec.payload_size = strlen(text);
	assert_outcome(nat_from_client(link, &spec), LB_FORWARDED);
	expected = nat_as_forwarded(link, spec);
	expected.sequence -= header_size();
	expected.payload = payload;
	expected.payload_size += header_size();
	nat_assert_sent(&expected);
}

static void header_goes_before_the_stream_until_it_is_acknowledged(void)
{
	struct nat_link link = answered_link();
	struct frame_spec first = { .sequence = START, .payload_size = 5 }, expected;

	assert_gets_header(&link, (struct frame_spec){ .sequence = START, .padding = 6 }, "");
	assert_gets_header(&link, (struct frame_spec){ .sequence = START }, "hello");
	assert_gets_header(
		&link,
		(struct frame_spec){ .sequence = START,
				     .tcp_flags = FRAME_FIN | FRAME_ACK,
				     .tags = { { FRAME_DOT1Q, 3 } },
				     .options = nat.family == 4 ? 8 : 0,
				     .extensions = { nat.family == 4 ? 0 : FRAME_HOP_BY_HOP } },
		"odd");
	FROM_CLIENT(&link, .sequence = START + 5, .payload_size = 7);
	assert_int_equal(sequence(), START + 5);
	assert_int_equal(nat.view.ip.payload_size, 7);

	FROM_BACKEND(&link, .acknowledgement = START - 3);
	assert_int_equal(acknowledgement(), START);
	assert_gets_header(&link, (struct frame_spec){ .sequence = START }, "hello");
	FROM_BACKEND(&link, .acknowledgement = START);
	expected = nat_as_forwarded(&link, first);
	nat_from_client(&link, &first);
	nat_assert_sent(&expected);
	nat_assert_carries(&link);
}

static void sequence_numbers_may_wrap(void)
{
	struct nat_link link = answered_link();

	FROM_CLIENT(&link, .tcp_flags = FRAME_SYN, .sequence = 3);
	assert_int_equal(sequence(), (uint32_t)(3 - header_size()));
	syn_ack(&link, 4);
	assert_gets_header(&link, (struct frame_spec){ .sequence = 4 }, "a");
}

static void resets_fit_the_other_sides_numbers(void)
{
	struct nat_link link = answered_link();

	FROM_CLIENT(&link, .tcp_flags = FRAME_RST, .sequence = START);
	assert_int_equal(sequence(), START - header_size());
	assert_int_equal(nat.view.ip.payload_size, 0);
	assert_true(frame_checksum_holds(&nat.view.ip));
	nat_begin(&link);
	FROM_BACKEND(&link, .tcp_flags = FRAME_RST | FRAME_ACK,
		     .acknowledgement = START - header_size());
	assert_int_equal(acknowledgement(), START);
}

static void data_on_a_syn_is_left_for_later(void)
{
	struct nat_link link = answered_link();

	FROM_CLIENT(&link, .tcp_flags = FRAME_SYN, .sequence = NAT_RIG_CLIENT_ISN,
		    .payload_size = 77);
	assert_int_equal(nat.view.ip.payload_size + nat.view.padding, 0);
	assert_true(frame_checksum_holds(&nat.view.ip));
}

static void forged_syn_does_not_move_the_stream(void)
{
	struct nat_link link = answered_link();

	assert_gets_header(&link, (struct frame_spec){ .sequence = START }, "");
	FROM_CLIENT(&link, .tcp_flags = FRAME_SYN, .sequence = 999999);
	assert_gets_header(&link, (struct frame_spec){ .sequence = START }, "hello");
}

/* Turns the payload of nat.in, which is `size` bytes, into options. */
static void make_options(size_t size)
{
	struct frame_view view;
	uint8_t *tcp;
	uint16_t sum;

	assert_null(frame_parse(nat.in.bytes, nat.in.size, &view));
	tcp = (uint8_t *)view.ip.transport;
	tcp[12] = (20 + size) << 2;
	tcp[16] = tcp[17] = 0;
	sum = frame_checksum(tcp, 20 + size,
			     frame_pseudo_sum(view.ip.bytes, IPPROTO_TCP, 20 + size));
	tcp[16] = sum >> 8;
	tcp[17] = sum;
}

static void segment_size_leaves_room_for_the_header(void)
{
	static const struct {
		uint8_t options[12];
		size_t at; /* 0: there is none to lower */
	} rows[] = {
		{ { 2, 4, 5, 0xa0 }, 2 },
		{ { 1, 2, 4, 5, 0xa0 }, 3 },
		{ { 3, 3, 7, 4, 2, 1, 1, 1, 2, 4, 5, 0xa0 }, 10 },
		{ { 0, 2, 4, 5, 0xa0 }, 0 },
		{ { 9, 0, 2, 4, 5, 0xa0 }, 0 },
		{ { 1, 1, 1, 1, 1, 1, 1, 1, 1, 2, 4, 5 }, 0 },
	};
	struct nat_link link = answered_link();

	for (size_t i = 0; i < COUNT(rows); i++) {
		struct frame_spec spec = nat_as_answered(
			&link, (struct frame_spec){ .tcp_flags = FRAME_SYN | FRAME_ACK,
						    .payload = rows[i].options,
						    .payload_size = 12 });
		uint8_t expected[12];

		frame_build(&nat.in, &spec);
		make_options(12);
		assert_outcome(nat_run(), LB_RETURNED);
		memcpy(expected, rows[i].options, 12);
		if (rows[i].at)
			expected[rows[i].at + 1] -= header_size();
		assert_memory_equal(nat.view.ip.transport + 20, expected, 12);
		assert_true(frame_checksum_holds(&nat.view.ip));
	}
}

static void first_segment_that_would_not_fit_is_answered(void)
{
	struct nat_link link = answered_link();

	assert_outcome(
		FROM_CLIENT(&link, .sequence = START, .ip_size = 1500, .dont_fragment = true),
		LB_REPLIED_TOO_BIG);
	assert_int_equal(nat.view.ip.icmp_rest, 1500 - header_size());
}

static void error_quotes_the_clients_own_sequence_number(void)
{
	struct nat_link link = answered_link();
	struct frame_spec syn = nat_as_forwarded(
		&link, (struct frame_spec){ .tcp_flags = FRAME_SYN,
					    .sequence = NAT_RIG_CLIENT_ISN - header_size() });
	struct frame_packet quoted;

	assert_outcome(NAT_SEND(.protocol = FRAME_ICMP, .icmp_type = nat.family == 4 ? 3 : 1,
				.source = link.target, .destination = link.source, .inner = &syn),
		       LB_RETURNED);
	assert_true(frame_checksum_holds(&nat.view.ip));
	assert_null(frame_parse_packet(nat.view.ip.payload, nat.view.ip.payload_size, &quoted));
	assert_true(frame_checksum_holds(&quoted));
	nat.view.ip = quoted;
	assert_int_equal(sequence(), NAT_RIG_CLIENT_ISN);
}

static void connections_keep_their_kind_through_a_reload(void)
{
	struct nat_link plain = nat_connect(FRAME_TCP, 1), proxied = answered_link(), udp;

	nat_assert_carries(&plain);
	udp = nat_connect(FRAME_UDP, 2);
	nat_assert_carries(&udp);
	NAT_CHANGE();
	assert_gets_header(&proxied, (struct frame_spec){ .sequence = START }, "hello");
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		FULLNAT_CASE(header_goes_before_the_stream_until_it_is_acknowledged),
		FULLNAT_CASE(sequence_numbers_may_wrap),
		FULLNAT_CASE(resets_fit_the_other_sides_numbers),
		FULLNAT_CASE(data_on_a_syn_is_left_for_later),
		FULLNAT_CASE(forged_syn_does_not_move_the_stream),
		FULLNAT_CASE(segment_size_leaves_room_for_the_header),
		FULLNAT_CASE(first_segment_that_would_not_fit_is_answered),
		FULLNAT_CASE(error_quotes_the_clients_own_sequence_number),
		FULLNAT_CASE(connections_keep_their_kind_through_a_reload),
	};

	return cmocka_run_group_tests(tests, nat_rig_open, nat_rig_close);
}
