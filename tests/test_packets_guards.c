/* Lists and blocks hold on every path, and touch nothing else. */
#include <stdio.h>
#include <stdlib.h>

#include "dataplane/guard/guard.h"
#include "support/rig.h"

#define CLIENTS "[198.51.100.0/24, '2001:db8:c::/48', '2001:db8:1::/48', 10.0.1.0/24]"
#define STRANGERS "[203.0.113.0/24, '2001:db8:dead::/48']"

static const char *stranger(void)
{
	return rig.family == 4 ? "203.0.113.9" : "2001:db8:dead::9";
}

static void block(const char *client, const char *service)
{
	struct guard_block one = { .service = service };
	struct error err;

	assert_int_equal(client ? address_parse_prefix(client, &one.prefix) : 0, 0);
	assert_int_equal(guard_set_blocks(rig.dataplane, &one, client != NULL, &err), 0);
	rig_change(&(struct rig_setup){ .keys = rig.setup.keys });
}

static void send_every_kind(const char *client, enum lb_outcome expected)
{
	const bool ipv4 = rig.family == 4;
	const struct frame_spec kinds[] = {
		{ .tcp_flags = FRAME_SYN },
		{ .tcp_flags = FRAME_ACK },
		{ .protocol = FRAME_UDP },
		{ .tags = { { 0x8100, 7 } } },
		{ .tags = { { 0x88a8, 7 }, { 0x8100, 8 } }, .protocol = FRAME_UDP },
		{ .options = ipv4 ? 8 : 0, .extensions = { ipv4 ? 0 : FRAME_HOP_BY_HOP } },
		{ .protocol = FRAME_UDP, .id = 1, .payload_size = 200, .piece = { 0, 64 } },
		{ .protocol = FRAME_UDP, .id = 1, .payload_size = 200, .piece = { 64, 64 } },
		{ .protocol = FRAME_UDP, .id = 2, .payload_size = 200, .piece = { 64, 64 } },
	};

	for (size_t i = 0; i < COUNT(kinds); i++) {
		struct frame_spec spec = kinds[i];

		spec.source = client;
		assert_outcome(rig_send(&spec), expected);
	}
}

static enum lb_outcome ping_from(const char *client)
{
	struct frame_spec ping = rig_ping();

	ping.source = client;
	return rig_send(&ping);
}

static void a_denied_client_gets_through_on_no_path(void)
{
	SERVE(.keys = "deny: " STRANGERS);
	send_every_kind(stranger(), LB_DROP_DENIED);
	if (rig.traced) {
		assert_int_equal(rig.verdict.rule, GUARD_SERVICE_DENY);
		assert_int_equal(rig.verdict.rule_length, rig.family == 4 ? 24 : 48);
	}
	assert_outcome(ping_from(stranger()), LB_DROP_DENIED);
	send_every_kind(rig.client, LB_FORWARDED);
	assert_outcome(ping_from(rig.client), LB_REPLIED_PING);
}

static void only_allowed_clients_get_through(void)
{
	SERVE(.keys = "allow: " CLIENTS);
	send_every_kind(stranger(), LB_DROP_DENIED);
	assert_outcome(ping_from(stranger()), LB_DROP_DENIED);
	send_every_kind(rig.client, LB_FORWARDED);
}

static void deny_wins_and_an_empty_allow_list_admits_nobody(void)
{
	SERVE(.keys = "allow: " STRANGERS ", deny: [203.0.113.8/31, '2001:db8:dead::8/127']");
	assert_outcome(SEND(.source = stranger()), LB_DROP_DENIED);
	assert_outcome(SEND(.source = rig.family == 4 ? "203.0.113.10" : "2001:db8:dead::a"),
		       LB_FORWARDED);
	SERVE(.keys = "allow: []");
	assert_outcome(SEND(), LB_DROP_DENIED);
	SERVE(.keys = rig.family == 4 ? "allow: '::/0'" : "allow: 0.0.0.0/0");
	assert_outcome(SEND(), LB_DROP_DENIED);
	SERVE(.keys = "allow: ['::/0', 0.0.0.0/0]");
	assert_outcome(SEND(), LB_FORWARDED);
}

static void an_error_is_judged_by_its_flow_and_not_by_the_router(void)
{
	struct frame_spec quoted = rig_reply(FRAME_TCP, RIG_CLIENT_PORT);
	struct frame_spec error = rig_error(&quoted);

	SERVE(.keys = "allow: " CLIENTS);
	error.source = stranger();
	assert_outcome(rig_send(&error), LB_FORWARDED);
	error.source = rig.client;
	quoted.destination = stranger();
	assert_outcome(rig_send(&error), LB_DROP_DENIED);
}

static void a_quic_id_opens_no_door(void)
{
	const uint8_t packet[32] = { 0x40, 0x07, 0xc4, 0x60 };

	SERVE(.keys = "deny: " STRANGERS, .quic_ids = { "c460" });
	assert_reaches(SEND(.protocol = FRAME_UDP, .payload = packet, .payload_size = 32), 0);
	assert_outcome(SEND(.source = stranger(), .protocol = FRAME_UDP, .payload = packet,
			    .payload_size = 32),
		       LB_DROP_DENIED);
}

static void other_traffic_is_untouched(void)
{
	SERVE(.keys = "allow: []");
	assert_outcome(SEND(.destination_port = 22), LB_PASSED);
	assert_outcome(SEND(.destination = stranger()), LB_PASSED);
	assert_outcome(SEND(.protocol = FRAME_RAW, .number = 112), LB_PASSED);
}

static void a_ping_is_answered_if_any_service_admits_the_client(void)
{
	char other[200];

	snprintf(other, sizeof(other), "{name: open, address: '%s', port: 443, backends: []}",
		 rig.address);
	SERVE(.keys = "allow: []", .other_services = other);
	assert_outcome(ping_from(rig.client), LB_REPLIED_PING);
}

static void a_block_stops_an_open_flow_until_it_is_lifted(void)
{
	int backend;

	SERVE(.keys = "tracking: always");
	assert_outcome(SEND(), LB_FORWARDED);
	backend = rig.backend;
	block(rig.client, NULL);
	send_every_kind(rig.client, LB_DROP_DENIED);
	assert_outcome(SEND(.source = stranger()), LB_FORWARDED);
	block(rig.client, "another");
	assert_reaches(SEND(), backend);
	block(rig.client, rig.config->services[0].name);
	assert_outcome(SEND(), LB_DROP_DENIED);
	block(NULL, NULL);
	assert_reaches(SEND(), backend);
}

static unsigned int admitted(unsigned int flows, enum frame_protocol protocol, uint16_t first_port)
{
	unsigned int count = 0;

	for (unsigned int i = 0; i < flows; i++) {
		SEND(.protocol = protocol, .tcp_flags = FRAME_SYN, .source_port = first_port + i);
		count += rig.outcome == LB_FORWARDED;
		if (rig.outcome != LB_FORWARDED)
			assert_outcome(rig.outcome, LB_DROP_RATE_LIMIT);
	}
	return count;
}

static void new_flows_are_limited_and_open_ones_are_not(void)
{
	const uint16_t port = rig.traced ? 5000 : 1000; /* the other run's records may linger */

	for (enum frame_protocol protocol = FRAME_TCP; protocol <= FRAME_UDP; protocol++) {
		SERVE(.keys = "rate_limit: {new_flows: 10, burst: 20}");
		assert_int_equal(admitted(50, protocol, port), 20);
		for (int i = 0; i < 60; i++)
			assert_outcome(SEND(.protocol = protocol, .source_port = port + i % 20),
				       LB_FORWARDED);
		assert_outcome(
			SEND(.source = stranger(), .protocol = protocol, .tcp_flags = FRAME_SYN),
			LB_FORWARDED);
		rig_wait(505);
		assert_int_equal(admitted(50, protocol, port + 100), 5);
		rig_wait(10000);
		assert_int_equal(admitted(50, protocol, port + 200), 20);
	}
}

static void an_ipv6_client_is_its_64_bit_network(void)
{
	SERVE(.keys = "rate_limit: {new_flows: 1}");
	if (rig.family == 4)
		return;
	assert_outcome(SEND(.source = "2001:db8:5:1::1", .tcp_flags = FRAME_SYN), LB_FORWARDED);
	assert_outcome(SEND(.source = "2001:db8:5:1::2", .tcp_flags = FRAME_SYN),
		       LB_DROP_RATE_LIMIT);
	assert_outcome(SEND(.source = "2001:db8:5:2::1", .tcp_flags = FRAME_SYN), LB_FORWARDED);
}

int main(void)
{
	const struct CMUnitTest cases[] = {
		RIG_CASE(a_denied_client_gets_through_on_no_path),
		RIG_IPIP(only_allowed_clients_get_through),
		RIG_IPIP(deny_wins_and_an_empty_allow_list_admits_nobody),
		RIG_IPIP(an_error_is_judged_by_its_flow_and_not_by_the_router),
		RIG_IPIP(a_quic_id_opens_no_door),
		RIG_IPIP(other_traffic_is_untouched),
		RIG_IPIP(a_ping_is_answered_if_any_service_admits_the_client),
		RIG_IPIP(a_block_stops_an_open_flow_until_it_is_lifted),
		RIG_IPIP(new_flows_are_limited_and_open_ones_are_not),
		RIG_IPIP(an_ipv6_client_is_its_64_bit_network),
	};

	return cmocka_run_group_tests(cases, NULL, rig_close);
}
