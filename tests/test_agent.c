/* The agent's real program, run by the kernel beside real sockets. Every case runs for the four
 * pairs of families, and checks the verdict, the bytes that come out and the counter. */
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <bpf/bpf.h>
#include <cmocka.h>
#include <linux/pkt_cls.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "dataplane/agent_program.h"
#include "support/agent_host.h"

enum {
	UNCOUNTED = AGENT_OUTCOME_COUNT,
	ETHERNET = 14,
	UNUSED_PORT = 9,
};

static const struct agent_network *outside, *inside;
static struct frame sent, got, wanted;
static int program = -1, verdict;

static bool is_ipv6(const struct agent_network *network)
{
	return network == &agent_networks[1];
}

static size_t ip_header_size(const struct agent_network *network)
{
	return is_ipv6(network) ? 40 : 20;
}

static struct agent_report counters(int of)
{
	struct agent_report report;
	struct error err;

	assert_int_equal(agent_program_read(of, &report, &err), 0);
	agent_config_free(&report.config);
	return report;
}

/* Runs `sent` into `got`, and returns the one counter that moved. */
static int run(void)
{
	LIBBPF_OPTS(bpf_test_run_opts, options, .data_in = sent.bytes, .data_size_in = sent.size,
		    .data_out = got.bytes, .data_size_out = sizeof(got.bytes));
	struct agent_report before = counters(program), after;
	int moved = UNCOUNTED;

	assert_int_equal(bpf_prog_test_run_opts(program, &options), 0);
	got.size = options.data_size_out;
	verdict = (int)options.retval;
	after = counters(program);
	for (int i = 0; i < AGENT_OUTCOME_COUNT; i++) {
		if (after.packets[i] == before.packets[i])
			continue;
		assert_int_equal(after.packets[i], before.packets[i] + 1);
		assert_int_equal(moved, UNCOUNTED);
		moved = i;
	}
	return moved;
}

static void expect_frame(int wanted_verdict, const struct frame *frame)
{
	assert_int_equal(verdict, wanted_verdict);
	assert_int_equal(got.size, frame->size);
	assert_memory_equal(got.bytes, frame->bytes, frame->size);
}

static void expect_untouched(int counter)
{
	assert_int_equal(run(), counter);
	expect_frame(TC_ACT_UNSPEC, &sent);
}

static void expect_packet(struct frame_spec packet, int counter)
{
	packet.destination_mac = agent_mac;
	assert_int_equal(run(), counter);
	expect_frame(TC_ACT_UNSPEC, frame_build(&wanted, &packet));
}

static void expect_unwrapped(struct frame_spec tunnel, int counter)
{
	frame_build(&sent, &tunnel);
	expect_packet(*tunnel.inner, counter);
}

static void expect_ignored(struct frame_spec spec, int counter)
{
	frame_build(&sent, &spec);
	expect_untouched(counter);
}

static void expect_handed_to(struct frame_spec tunnel, size_t hop)
{
	frame_build(&sent, &tunnel);
	assert_int_equal(run(), AGENT_HANDED_ON);
	tunnel.source = tunnel.destination;
	tunnel.destination = tunnel.hops[hop];
	tunnel.next_hop = hop + 1;
	frame_build(&wanted, &tunnel);
	memset(wanted.bytes + ETHERNET + ip_header_size(outside) + tunnel.options + 6, 0, 2);
	expect_frame(TC_ACT_REDIRECT, &wanted);
}

static struct frame_spec ipip(const struct frame_spec *inner)
{
	return agent_tunnel(outside, FRAME_IPIP, 0, inner);
}

static struct frame_spec gue(size_t hops, const struct frame_spec *inner)
{
	return agent_tunnel(outside, FRAME_GUE, hops, inner);
}

/* A packet from the client to the service, of no connection. */
#define STRAY(...)                                                                                 \
	FRAME_SPEC(.source = inside->client, .destination = inside->service, .source_port = 40000, \
		   .destination_port = UNUSED_PORT, __VA_ARGS__)

static void tunnels_are_unwrapped(void **state)
{
	static const size_t sizes[] = { 0, 1, 1400, 3000 };

	for (size_t i = 0; i < sizeof(sizes) / sizeof(*sizes); i++) {
		const struct frame_spec *packet = STRAY(.payload_size = sizes[i], .tos = 0xb8);
		struct frame_spec other_port = gue(0, packet), with_options = ipip(packet);

		expect_unwrapped(ipip(packet), AGENT_DELIVERED);
		expect_unwrapped(gue(0, packet), AGENT_DELIVERED);
		other_port.destination_port = 7000;
		expect_unwrapped(other_port, AGENT_DELIVERED);
		with_options.options = 40;
		expect_unwrapped(with_options, AGENT_DELIVERED);
	}
	expect_unwrapped(ipip(STRAY(.protocol = FRAME_UDP)), AGENT_DELIVERED);
	expect_unwrapped(ipip(STRAY(.protocol = FRAME_RAW, .number = 59)), AGENT_DELIVERED);
}

static void only_given_addresses_and_sources_are_unwrapped(void **state)
{
	struct frame_spec packet = *STRAY(), tunnels[] = { ipip(&packet), gue(2, &packet) };

	for (size_t i = 0; i < 2; i++) {
		packet.destination = inside->other_service;
		expect_ignored(tunnels[i], AGENT_WRONG_ADDRESS);
		packet.destination = inside->service;
		tunnels[i].source = outside->stranger;
		expect_ignored(tunnels[i], AGENT_WRONG_SOURCE);
	}
}

/* These IPv6 addresses start with the bytes of the IPv4 service and balancer. */
static void families_are_not_confused(void **state)
{
	struct frame_spec packet = { .source = "2001:db8::1", .destination = "c000:20a::" };
	struct frame_spec tunnel = agent_tunnel(&agent_networks[1], FRAME_IPIP, 0, STRAY());

	expect_ignored(ipip(&packet), AGENT_WRONG_ADDRESS);
	tunnel.source = "a00:20b::";
	expect_ignored(tunnel, AGENT_WRONG_SOURCE);
}

static void other_traffic_is_untouched(void **state)
{
	const struct frame_spec *packet = STRAY(.payload_size = 100);
	struct frame_spec other_port = gue(0, packet), other_mac = ipip(packet);
	struct frame_spec piece = ipip(packet), plain = gue(0, packet);
	/* GUE's control bit, its variant, a protocol that is not IP, a flag, the inner version. */
	static const uint8_t flips[][2] = {
		{ 0, 0x20 }, { 0, 0x40 }, { 1, 0x40 }, { 3, 1 }, { 4, 0x20 }
	};

	expect_ignored(*STRAY(.destination_mac = agent_mac), UNCOUNTED);
	other_port.destination_port = 0;
	expect_ignored(other_port, UNCOUNTED);
	other_mac.destination_mac = frame_router_mac;
	expect_ignored(other_mac, UNCOUNTED);
	piece.piece.size = 64;
	expect_ignored(piece, UNCOUNTED);
	for (size_t i = 0; i < sizeof(flips) / sizeof(*flips); i++) {
		frame_build(&sent, &plain);
		sent.bytes[ETHERNET + ip_header_size(outside) + 8 + flips[i][0]] ^= flips[i][1];
		expect_untouched(UNCOUNTED);
	}
}

static void congestion_marks_move_inside(void **state)
{
	for (uint8_t ecn = 0; ecn < 4; ecn++) {
		struct frame_spec tunnel = ipip(STRAY(.tos = 0x20 | ecn));

		tunnel.tos = 3;
		frame_build(&sent, &tunnel);
		if (ecn) {
			expect_packet(*STRAY(.tos = 0x23), AGENT_DELIVERED);
			continue;
		}
		assert_int_equal(run(), AGENT_DROPPED);
		assert_int_equal(verdict, TC_ACT_SHOT);
	}
}

static void what_has_no_connection_to_look_for_is_kept(void **state)
{
	const struct frame_spec *packets[] = {
		STRAY(.tcp_flags = FRAME_SYN),
		STRAY(.protocol = FRAME_UDP),
		STRAY(.payload_size = 100, .piece = { 0, 64 }),
		STRAY(.payload_size = 100, .piece = { 64, 56 }),
		STRAY(.protocol = FRAME_ICMP, .icmp_type = is_ipv6(inside) ? 128 : 8,
		      .inner = STRAY()),
		STRAY(.protocol = FRAME_ICMP, .icmp_type = 3,
		      .inner = STRAY(.protocol = FRAME_UDP)),
	};

	for (size_t i = 0; i < sizeof(packets) / sizeof(*packets); i++)
		expect_unwrapped(gue(2, packets[i]), AGENT_DELIVERED);
}

static void a_stray_segment_visits_each_hop_once(void **state)
{
	static const uint8_t flags[] = { FRAME_ACK, FRAME_RST, FRAME_FIN | FRAME_ACK };

	for (size_t i = 0; i < sizeof(flags); i++) {
		struct frame_spec tunnel = gue(4, STRAY(.tcp_flags = flags[i], .payload_size = 33));

		for (; tunnel.next_hop < 4; tunnel.next_hop++) {
			expect_handed_to(tunnel, tunnel.next_hop);
			tunnel.source = tunnel.destination;
			tunnel.destination = tunnel.hops[tunnel.next_hop];
		}
		expect_unwrapped(tunnel, AGENT_UNCLAIMED);
		tunnel.next_hop = 255;
		expect_unwrapped(tunnel, AGENT_UNCLAIMED);
	}
}

static void strangers_and_this_host_are_skipped(void **state)
{
	struct frame_spec tunnel = gue(3, STRAY());

	tunnel.hops[0] = outside->stranger;
	tunnel.hops[1] = outside->self;
	expect_handed_to(tunnel, 2);
	tunnel.hops[2] = NULL;
	expect_unwrapped(tunnel, AGENT_HOP_REFUSED);
	tunnel.hops[0] = outside->self;
	expect_unwrapped(tunnel, AGENT_UNCLAIMED);
}

static void a_list_of_another_type_or_length_is_not_followed(void **state)
{
	struct frame_spec tunnel = gue(2, STRAY());
	size_t list = ETHERNET + ip_header_size(outside) + 12;

	for (size_t field = 1; field <= 3; field += 2) {
		frame_build(&sent, &tunnel)->bytes[list + field]++;
		expect_packet(*tunnel.inner, AGENT_DELIVERED);
	}
}

static void expect_ours(const struct frame_spec *packet)
{
	struct frame_spec tunnel = gue(2, packet);

	expect_unwrapped(tunnel, AGENT_DELIVERED);
	for (tunnel.next_hop = 1; tunnel.next_hop <= 2; tunnel.next_hop++)
		expect_unwrapped(tunnel, AGENT_RESCUED);
}

static void own_connections_are_kept_in_every_state(void **state)
{
	for (int stage = AGENT_ESTABLISHED; stage <= AGENT_COOKIE_SENT; stage++) {
		struct agent_connection connection = agent_host_connect(inside, stage);
		struct frame_spec segment = connection.segment;

		expect_ours(&segment);
		segment.options = 12;
		segment.extensions[0] = FRAME_HOP_BY_HOP;
		segment.extensions[1] = FRAME_FRAGMENT;
		segment.extensions[2] = FRAME_AUTHENTICATION;
		expect_ours(&segment);
		segment.source_port = UNUSED_PORT;
		expect_handed_to(gue(2, &segment), 0);
		agent_host_disconnect(&connection);
		if (stage == AGENT_ESTABLISHED)
			expect_ours(&connection.segment);
	}
}

static void a_wrong_cookie_is_handed_on(void **state)
{
	struct agent_connection connection = agent_host_connect(inside, AGENT_COOKIE_SENT);

	connection.segment.acknowledgement += 1 << 20;
	expect_handed_to(gue(2, &connection.segment), 0);
	agent_host_disconnect(&connection);
}

static void icmp_errors_follow_their_connection(void **state)
{
	static const uint8_t types[2][3] = { { 3, 11, 12 }, { 1, 2, 3 } };
	struct agent_connection connection = agent_host_connect(inside, AGENT_ESTABLISHED);
	struct frame_spec reply = { .source = inside->service,
				    .destination = inside->client,
				    .source_port = connection.segment.destination_port };
	struct frame_spec error = { .source = inside->stranger,
				    .destination = inside->service,
				    .protocol = FRAME_ICMP,
				    .inner = &reply,
				    .payload_size = ip_header_size(inside) + 8 };

	for (size_t i = 0; i < 3; i++) {
		error.icmp_type = types[is_ipv6(inside)][i];
		reply.destination_port = connection.segment.source_port;
		expect_ours(&error);
		reply.destination_port = UNUSED_PORT;
		expect_handed_to(gue(2, &error), 0);
	}
	agent_host_disconnect(&connection);
}

static void a_cut_packet_is_untouched_until_its_inner_header_is_whole(void **state)
{
	struct frame_spec tunnel = gue(2, STRAY());
	size_t whole = frame_build(&sent, &tunnel)->size, transport = whole - 20;

	/* The kernel runs nothing shorter than an IP header. */
	for (sent.size = ETHERNET + ip_header_size(outside); sent.size < transport; sent.size++)
		expect_untouched(UNCOUNTED);
	for (; sent.size < whole; sent.size++)
		assert_int_equal(run(), AGENT_DELIVERED);
}

static bool is_trusted(const char *address)
{
	return !strncmp(address, "10.0.2.", 7) || !strncmp(address, "10.0.3.", 7) ||
	       !strncmp(address, "2001:db8:2:", 11) || !strncmp(address, "2001:db8:3:", 11);
}

static void no_damaged_list_loops_or_leaves_the_sources(void **state)
{
	size_t list = ETHERNET + ip_header_size(outside) + 12, handed = 0;
	size_t list_size = 4 + 4 * (is_ipv6(outside) ? 16 : 4);
	struct frame_spec tunnel = gue(4, STRAY());
	unsigned int seed = 1;

	for (int trial = 0; trial < 200; trial++) {
		struct frame_view view;

		frame_build(&sent, &tunnel);
		for (int damage = 0; damage < 2; damage++)
			sent.bytes[list + rand_r(&seed) % list_size] ^= 1 << rand_r(&seed) % 8;
		for (int hops = 1; run() == AGENT_HANDED_ON; hops++, handed++) {
			assert_in_range(hops, 1, 4);
			assert_null(frame_parse(got.bytes, got.size, &view));
			assert_true(is_trusted(view.ip.destination));
			sent = got;
		}
	}
	assert_true(handed > 200);
}

static void a_successor_takes_over_the_counters(void **state)
{
	uint64_t before = counters(program).packets[AGENT_DELIVERED];
	int successor = agent_host_load(program);

	expect_unwrapped(ipip(STRAY()), AGENT_DELIVERED);
	assert_int_equal(counters(successor).packets[AGENT_DELIVERED], before + 1);
	close(successor);
}

/* The agent searches the start of each list without its maps. */
static void every_entry_of_long_lists_counts(void **state)
{
	struct address addresses[300];
	struct prefix sources[3 * AGENT_QUICK_SOURCES];
	struct agent_config config = { addresses, 300, sources, 3 * AGENT_QUICK_SOURCES };
	int usual = program;
	struct error err;

	for (size_t i = 0; i < config.address_count; i++) {
		assert_int_equal(address_parse(inside->service, &addresses[i]), 0);
		addresses[i].bytes[1] ^= i >> 8;
		addresses[i].bytes[2] ^= i;
	}
	for (size_t i = 0; i < config.source_count; i++) {
		assert_int_equal(address_parse_prefix(outside->balancer, &sources[i]), 0);
		sources[i].address.bytes[1] ^= i;
	}
	program = agent_program_load(&config, -1, &err);
	assert_true(program >= 0);
	for (size_t i = 0; i < config.address_count; i += 23) {
		const char *service = ADDRESS_TEXT(&addresses[i]);
		struct frame_spec inner = { .source = inside->client, .destination = service };
		struct frame_spec tunnel = agent_tunnel(outside, FRAME_IPIP, 0, &inner);

		tunnel.source = ADDRESS_TEXT(&sources[i % config.source_count].address);
		expect_unwrapped(tunnel, AGENT_DELIVERED);
		tunnel.source = outside->self;
		expect_ignored(tunnel, AGENT_WRONG_SOURCE);
		inner.destination = inside->other_service;
		expect_ignored(tunnel, AGENT_WRONG_ADDRESS);
	}
	close(program);
	program = usual;
}

static int run_cases(void)
{
	const struct CMUnitTest cases[] = {
		cmocka_unit_test(tunnels_are_unwrapped),
		cmocka_unit_test(only_given_addresses_and_sources_are_unwrapped),
		cmocka_unit_test(every_entry_of_long_lists_counts),
		cmocka_unit_test(families_are_not_confused),
		cmocka_unit_test(other_traffic_is_untouched),
		cmocka_unit_test(congestion_marks_move_inside),
		cmocka_unit_test(what_has_no_connection_to_look_for_is_kept),
		cmocka_unit_test(a_stray_segment_visits_each_hop_once),
		cmocka_unit_test(strangers_and_this_host_are_skipped),
		cmocka_unit_test(a_list_of_another_type_or_length_is_not_followed),
		cmocka_unit_test(own_connections_are_kept_in_every_state),
		cmocka_unit_test(a_wrong_cookie_is_handed_on),
		cmocka_unit_test(icmp_errors_follow_their_connection),
		cmocka_unit_test(a_cut_packet_is_untouched_until_its_inner_header_is_whole),
		cmocka_unit_test(no_damaged_list_loops_or_leaves_the_sources),
		cmocka_unit_test(a_successor_takes_over_the_counters),
	};

	print_message("IPv%d in IPv%d\n", is_ipv6(inside) ? 6 : 4, is_ipv6(outside) ? 6 : 4);
	return cmocka_run_group_tests(cases, NULL, NULL);
}

static void the_agent_needs_root(void **state)
{
	skip();
}

int main(void)
{
	const struct CMUnitTest skipped[] = { cmocka_unit_test(the_agent_needs_root) };
	int failures = 0;

	if (!agent_host_enter())
		return cmocka_run_group_tests(skipped, NULL, NULL);
	program = agent_host_load(-1);
	for (int pair = 0; pair < 4; pair++) {
		outside = &agent_networks[pair / 2];
		inside = &agent_networks[pair % 2];
		failures += run_cases();
	}
	return failures;
}
