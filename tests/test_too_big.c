/* Which errors about tunnel packets are listened to, and how a probe's is told from a forged one.
 */
#include <setjmp.h>
#include <stdarg.h>
#include <stdlib.h>
#include <string.h>

#include "net/too_big.h"
#include "support/frame.h"

#include <cmocka.h>

static const char *const sources[] = { "10.0.2.11", "2001:db8:2::11" };
static const char *const backends[] = { "10.0.3.21", "2001:db8:3::21" };
static const char *const routers[] = { "10.0.2.1", "2001:db8:2::1" };
static struct frame frame;

static struct frame_spec error_about(int ip6, const void *packet, size_t quoted)
{
	return (struct frame_spec){ .source = routers[ip6],
				    .destination = sources[ip6],
				    .protocol = FRAME_ICMP,
				    .icmp_type = ip6 ? 2 : 3,
				    .icmp_code = ip6 ? 0 : 4,
				    .icmp_rest = 1400,
				    .payload = packet,
				    .payload_size = (ip6 ? 40 : 20) + quoted };
}

static bool parse(const struct frame_spec *spec, struct too_big *out)
{
	frame_build(&frame, spec);
	return too_big_parse(frame.bytes + 14, frame.size - 14, out);
}

static struct tunnel_header tunnel(int ip6, uint8_t protocol)
{
	struct tunnel_header header = { .protocol = protocol, .flow_label = ip6 ? 0x81234 : 0 };

	address_parse(sources[ip6], &header.source);
	address_parse(backends[ip6], &header.destination);
	if (protocol == IPPROTO_UDP) {
		header.source_port = 50000;
		header.destination_port = 6080;
	}
	return header;
}

static void check_probe(int ip6, uint8_t protocol, size_t quoted)
{
	struct tunnel_header header = tunnel(ip6, protocol);
	uint8_t packet[1500], nonce[TOO_BIG_NONCE] = "12345678";
	struct frame_spec spec = error_about(ip6, packet, quoted);
	struct tunnel_quote probe, other;
	struct too_big error;

	too_big_make_probe(&header, nonce, packet, sizeof(packet), &probe);
	assert_true(parse(&spec, &error));
	assert_true(too_big_quotes(&error, &probe));
	assert_int_equal(error.mtu, 1400);
	assert_true(address_equal(&error.header.destination, &header.destination));
	assert_int_equal(error.header.source_port, header.source_port);
	assert_int_equal(error.header.flow_label, header.flow_label);
	if (protocol == IPPROTO_UDP)
		assert_int_equal(
			frame_checksum(packet + (ip6 ? 40 : 20), ip6 ? 1460 : 1480,
				       frame_pseudo_sum(packet, protocol, ip6 ? 1460 : 1480)),
			0);
	for (size_t i = ip6 ? 2 : 0; i < sizeof(nonce); i++) {
		nonce[i] ^= 1;
		too_big_make_probe(&header, nonce, packet, sizeof(packet), &other);
		assert_false(too_big_quotes(&error, &other));
		nonce[i] ^= 1;
	}
}

static void even_the_shortest_quote_tells_one_probe_from_another(void **state)
{
	for (int ip6 = 0; ip6 < 2; ip6++)
		for (size_t quoted = 8; quoted < 500; quoted *= 2) {
			check_probe(ip6, IPPROTO_IPIP, quoted);
			check_probe(ip6, IPPROTO_IPV6, quoted);
			check_probe(ip6, IPPROTO_UDP, quoted);
		}
}

static void errors_that_cannot_be_true_are_ignored(void **state)
{
	for (int ip6 = 0; ip6 < 2; ip6++) {
		struct tunnel_header header = tunnel(ip6, IPPROTO_IPIP);
		uint8_t packet[1500];
		struct frame_spec rows[8];
		struct tunnel_quote probe;
		struct too_big error;

		too_big_make_probe(&header, (const uint8_t *)"12345678", packet, sizeof(packet),
				   &probe);
		for (size_t i = 0; i < 8; i++)
			rows[i] = error_about(ip6, packet, 8);
		rows[1].icmp_rest = 0;
		rows[2].icmp_rest = ip6 ? 1279 : 575;
		rows[3].icmp_rest = 1500;
		rows[4].icmp_type = ip6 ? 3 : 11;
		rows[5].destination = backends[ip6];
		rows[6].payload_size--;
		rows[7].piece.size = 16;
		for (size_t i = 0; i < 8; i++)
			assert_int_equal(parse(&rows[i], &error), !i);
		packet[ip6 ? 6 : 9] = IPPROTO_TCP;
		assert_false(parse(&rows[0], &error));
	}
}

/* Each lies in a block of just its size, for the sanitizer. */
static void a_damaged_error_is_never_read_past_its_end(void **state)
{
	unsigned int seed = 1, accepted = 0;

	for (int turn = 0; turn < 20000; turn++) {
		struct tunnel_header header = tunnel(turn % 2, IPPROTO_UDP);
		uint8_t packet[1500], *copy;
		struct frame_spec spec = error_about(turn % 2, packet, 20);
		struct too_big error;
		size_t size;

		too_big_make_probe(&header, (const uint8_t *)"12345678", packet, 1500,
				   &error.quote);
		frame_build(&frame, &spec);
		size = 1 + rand_r(&seed) % (frame.size - 14);
		copy = memcpy(malloc(size), frame.bytes + 14, size);
		copy[rand_r(&seed) % size] = rand_r(&seed);
		if (too_big_parse(copy, size, &error)) {
			assert_in_range(error.mtu, 576, error.quote.length - 1);
			assert_in_range(error.quote.size, 8, TOO_BIG_QUOTE);
			accepted++;
		}
		free(copy);
	}
	assert_in_range(accepted, 500, 10000);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(even_the_shortest_quote_tells_one_probe_from_another),
		cmocka_unit_test(errors_that_cannot_be_true_are_ignored),
		cmocka_unit_test(a_damaged_error_is_never_read_past_its_end),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
