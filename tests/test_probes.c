/* What each type of check makes of a server. Every case runs in both families, directly and by
 * `via: forward` over l2; the tunnels and TLS are in vmtests/test_health.py. */
#include <setjmp.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include <cmocka.h>

#include "health/dns.h"
#include "health/expect.h"
#include "health/forward/packet.h"
#include "health/health.h"
#include "support/frame.h"
#include "support/mock_server.h"
#include "support/two_hosts.h"

#define OK "HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok"
#define STATUS(code) "HTTP/1.1 " #code " Words\r\nLocation: /x\r\nContent-Length: 0\r\n\r\n"
#define SOON "timeout: 100ms, "
#define PATIENT "timeout: 15s, "

struct way {
	const char *via, *backend, *service, *probed;
};

static const struct way ways[] = {
	{ "direct", "10.0.2.21", "192.0.2.10", "10.0.2.21" },
	{ "direct", "2001:db8:2::21", "2001:db8:ffff::10", "2001:db8:2::21" },
	{ "forward", "10.0.2.21", "192.0.2.10", "192.0.2.10" },
	{ "forward", "2001:db8:2::21", "2001:db8:ffff::10", "2001:db8:ffff::10" },
};

static const struct way *way;
static struct routes *routes;
static struct health *health;

static void open_way(void **state)
{
	struct error err;

	way = *state;
	two_hosts_open();
	two_hosts_add_addresses(FAR, "lo", "192.0.2.10", "2001:db8:ffff::10");
	two_hosts_run(FAR, "echo 0 | tee /proc/sys/net/ipv4/icmp_ratelimit "
			   "/proc/sys/net/ipv6/icmp/ratelimit >/dev/null");
	assert_int_equal(routes_new(two_hosts_loop, NULL, NULL, &routes, &err), 0);
}

static int tear_down(void **state)
{
	(void)state;
	health_free(health);
	routes_free(routes);
	health = NULL;
	routes = NULL;
	mock_server_stop_all();
	two_hosts_close();
	return 0;
}

static struct mock_server *serve(int type, const char *reply)
{
	return mock_server_start(way->probed, type, 80, reply);
}

static struct health_verdict verdict(void)
{
	struct health_verdict out;

	health_verdict(health, 0, 0, &out);
	return out;
}

static void start_check(const char *keys)
{
	struct config *config;
	struct error err;
	char yaml[2048];

	snprintf(yaml, sizeof(yaml),
		 "services: [{name: a, address: '%s', port: 80, forward: l2, backends: ['%s'], "
		 "health: {via: %s, %s}}]",
		 way->service, way->backend, way->via, keys);
	config = two_hosts_config(yaml);
	health_free(health);
	assert_int_equal(health_new(two_hosts_loop, routes, NULL, NULL, NULL, &health, &err), 0);
	assert_int_equal(routes_follow(routes, config, &err), 0);
	AWAIT(!ROUTES_PROBLEM(routes, config->services, config->services->backends));
	assert_int_equal(health_follow(health, config, &err), 0);
	config_free(config);
}

/* Judges by the first probe; the second comes at a random time within the interval. `phrase` is
 * part of the reason, or NULL for a pass. */
static void expect(const char *keys, const char *phrase)
{
	char once[1024];

	snprintf(once, sizeof(once), "interval: 24h, %s", keys);
	start_check(once);
	AWAIT(verdict().health != HEALTH_UNKNOWN);
	if (verdict().health != (phrase ? HEALTH_DOWN : HEALTH_UP) ||
	    (phrase && !strstr(verdict().reason, phrase)))
		fail_msg("%s: expected \"%s\", got \"%s\"", keys, phrase ?: "", verdict().reason);
}

static void drop_on_far_host(const char *match)
{
	two_hosts_run(FAR,
		      "nft 'flush ruleset; table inet t { chain c { "
		      "type filter hook input priority 0; %s drop; }; }'",
		      match);
}

static void tcp_needs_a_listener_and_leaves_no_connection(void **state)
{
	struct mock_server *server;

	open_way(state);
	expect(PATIENT "type: tcp", "connection refused");
	server = serve(SOCK_STREAM, NULL);
	expect(PATIENT "type: tcp", NULL);
	for (int host = NEAR; host <= FAR; host++)
		two_hosts_run(host, "test -z \"$(ss -Htn state connected)\"");
	two_hosts_spin(50);
	assert_int_equal(server->requests, strcmp(way->via, "direct") == 0);
	expect(PATIENT "type: tcp, port: 81", "tcp port 81");
	drop_on_far_host("tcp dport 80");
	expect(SOON "type: tcp", "no answer in 100 ms");
}

static void http_sends_path_and_host(void **state)
{
	struct mock_server *server;
	char keys[700], path[501] = "/";

	open_way(state);
	server = serve(SOCK_STREAM, OK);
	expect(PATIENT "type: http", NULL);
	assert_memory_equal(server->request, "GET / HTTP/1.1\r\n", 16);
	assert_non_null(strstr(server->request, way->probed));
	expect(PATIENT "type: http, path: '/a/../b?c=%20', host: 'www.example.org:8080'", NULL);
	assert_non_null(strstr(server->request, "GET /a/../b?c=%20 HTTP/1.1\r\n"));
	assert_non_null(strstr(server->request, "\r\nHost: www.example.org:8080\r\n"));
	memset(path + 1, 'x', sizeof(path) - 2);
	snprintf(keys, sizeof(keys), PATIENT "type: http, path: %s", path);
	expect(keys, NULL);
	assert_non_null(strstr(server->request, path));
}

static void http_judges_the_response(void **state)
{
	static const struct {
		const char *reply, *keys, *phrase;
	} rows[] = {
		{ STATUS(302), PATIENT "type: http", NULL },
		{ STATUS(503), PATIENT "type: http, path: /ready", "status 503 for /ready" },
		{ STATUS(404), PATIENT "type: http, status: [200, 401-404]", NULL },
		{ STATUS(200), PATIENT "type: http, status: 204", "status 200" },
		{ "HTTP/1.0 200 OK\r\n\r\nended by closing", PATIENT "type: http", NULL },
		{ "HTTP/1.1 103 Hints\r\n\r\n" STATUS(500), PATIENT "type: http", "status 500" },
		{ "HTTP/1.1 200 OK\r\nContent-", PATIENT "type: http", "http port 80" },
		{ OK, PATIENT "type: http, expect: ok", NULL },
		{ OK, PATIENT "type: http, expect: OK", "the body lacks \"OK\"" },
		{ "HTTP/1.0 503 No\r\n\r\nok", PATIENT "type: http, expect: ok", "status 503" },
		{ "HTTP/1.1 200 OK\r\nTransfer-Encoding: "
		  "chunked\r\n\r\n1\r\no\r\n1\r\nk\r\n0\r\n\r\n",
		  PATIENT "type: http, expect: ok", NULL },
		{ "SSH-2.0-\x1b[31m\xff\r\n", PATIENT "type: http", "not HTTP" },
		{ NULL, SOON "type: http", "no answer in 100 ms" },
	};
	struct mock_server *server;

	open_way(state);
	expect(PATIENT "type: http", "connection refused");
	server = serve(SOCK_STREAM, NULL);
	for (size_t i = 0; i < sizeof(rows) / sizeof(*rows); i++) {
		server->reply = rows[i].reply;
		expect(rows[i].keys, rows[i].phrase);
	}
}

static void http_is_judged_by_its_headers_however_the_body_ends(void **state)
{
	struct mock_server *server;

	open_way(state);
	server = serve(SOCK_STREAM, "HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\ncut");
	for (int ending = MOCK_CLOSES; ending <= MOCK_STAYS; ending++) {
		server->ending = ending;
		expect("timeout: 1h, type: http", NULL);
		expect("timeout: 1h, type: http, expect: cut", NULL);
		expect("timeout: 1h, type: http, status: 204", "status 200");
		start_check(SOON "interval: 10ms, type: http, expect: whole");
		AWAIT(strstr(verdict().reason, "the body lacks \"whole\""));
	}
}

static void tcp_sends_and_expects(void **state)
{
	static char flood[1 << 17];
	struct mock_server *server;

	open_way(state);
	expect(PATIENT "type: tcp, expect: x", "connection refused");
	server = serve(SOCK_STREAM, "220 mail.example.org ESMTP\r\n");
	expect(PATIENT "type: tcp, send: \"one\\r\\n\\r\\n\"", NULL);
	AWAIT(!strcmp(server->request, "one\r\n\r\n"));
	expect(PATIENT "type: tcp, send: \"two\\r\\n\\r\\n\", expect: ESMTP", NULL);
	expect(SOON "type: tcp, expect: ESMTP", "tcp port 80");
	server->speaks_first = true;
	for (int ending = MOCK_CLOSES; ending <= MOCK_RESETS; ending++) {
		server->ending = ending;
		expect(PATIENT "type: tcp, expect: '220 '", NULL);
		expect("timeout: 1h, type: tcp, expect: '250'", "the reply lacks \"250\"");
	}
	server->ending = MOCK_STAYS;
	server->reply = memset(flood, 'x', sizeof(flood));
	server->reply_size = sizeof(flood);
	expect("timeout: 1h, type: tcp, expect: y", "the reply lacks");
}

static void expected_text_is_found_however_the_stream_is_cut(void **state)
{
	static char stream[EXPECT_MOST_BYTES + 600];
	unsigned int seed = 1;
	int matches = 0;

	(void)state;
	for (int trial = 0; trial < 400; trial++) {
		size_t length = 1 + rand_r(&seed) % 255, size = sizeof(stream);
		size_t place = trial % 2 ? size - 255 - rand_r(&seed) % 900 : rand_r(&seed) % 9000u;
		struct expectation expectation = { 0 };
		char text[256] = "";
		bool found = false;

		memset(stream, 'a', size);
		memset(text, 'a', length);
		text[rand_r(&seed) % length] = 'b';
		memcpy(stream + place, text, length);
		for (size_t at = 0, piece; !found && at < size; at += piece) {
			piece = 1 + rand_r(&seed) % (trial % 3 ? 300 : 9000);
			piece = piece < size - at ? piece : size - at;
			found = expectation_feed(&expectation, text, stream + at, piece);
		}
		assert_int_equal(found, place + length <= EXPECT_MOST_BYTES);
		matches += found;
	}
	assert_in_range(matches, 220, 380);
}

static void http_reads_only_the_start_of_a_large_body(void **state)
{
	static char reply[1 << 20] = "HTTP/1.1 200 OK\r\nContent-Length: 999999999\r\n\r\n";

	open_way(state);
	serve(SOCK_STREAM, reply)->reply_size = sizeof(reply);
	expect(PATIENT "type: http", NULL);
}

static void dns_judges_the_response_code(void **state)
{
	struct mock_server *server;

	open_way(state);
	expect(PATIENT "type: dns", "connection refused");
	server = serve(SOCK_DGRAM, NULL);
	server->dns = true;
	expect(PATIENT "type: dns, query: example.org", NULL);
	assert_int_equal(server->request_size, 29);
	assert_memory_equal(server->request + 2, "\1\0\0\1\0\0\0\0\0\0\7example\3org\0\0\1\0\1",
			    27);
	server->dns_code = 5;
	expect(PATIENT "type: dns", NULL);
	assert_memory_equal(server->request + 12, "\0\0\2\0\1", 5);
	expect(PATIENT "type: dns, query: example.org.", "REFUSED for example.org");
	server->dns_code = 2;
	expect(PATIENT "type: dns", "SERVFAIL");
	server->dns_code = 0;
	server->dns_id_error = 1;
	expect(SOON "type: dns", "no answer");
}

static void udp_takes_a_reply_or_silence_from_a_live_host(void **state)
{
	struct mock_server *server;

	open_way(state);
	expect(PATIENT "type: udp", "connection refused");
	server = serve(SOCK_DGRAM, "+PONG");
	expect(PATIENT "type: udp, send: PING, expect: PONG", NULL);
	assert_string_equal(server->request, "PING");
	start_check(SOON "interval: 10ms, type: udp, expect: other");
	AWAIT(strstr(verdict().reason, "the reply lacks \"other\""));
	server->reply = NULL;
	expect(SOON "type: udp, expect: PONG", "no answer");
	start_check(SOON "interval: 10ms, type: udp");
	AWAIT(verdict().health == HEALTH_UP);
	drop_on_far_host("icmp type echo-request drop; icmpv6 type echo-request");
	expect(SOON "type: udp", "nor to a ping");
}

/* Linux sends six refusals at once, and then one a second. */
static void a_closed_udp_port_stays_down_though_refusals_are_rationed(void **state)
{
	struct health_totals totals;

	open_way(state);
	two_hosts_run(FAR, "echo 1000 | tee /proc/sys/net/ipv4/icmp_ratelimit "
			   "/proc/sys/net/ipv6/icmp/ratelimit >/dev/null");
	start_check("type: udp, interval: 10ms, timeout: 30ms");
	AWAIT((health_totals(health, &totals), totals.passed + totals.failed >= 14));
	assert_int_equal(totals.passed, 0);
	assert_non_null(strstr(verdict().reason, "connection refused"));
}

static void ping_works_with_either_kind_of_socket(void **state)
{
	open_way(state);
	expect(PATIENT "type: ping", NULL);
	two_hosts_run(NEAR, "echo 0 0 >/proc/sys/net/ipv4/ping_group_range");
	expect(PATIENT "type: ping", NULL);
	drop_on_far_host("icmp type echo-request drop; icmpv6 type echo-request");
	expect(SOON "type: ping", "no answer");
}

static void lost_segments_are_sent_again(void **state)
{
	static char reply[8000] = "HTTP/1.0 200 OK\r\n\r\n";

	open_way(state);
	serve(SOCK_STREAM, reply)->reply_size = sizeof(reply);
	/* The first SYN and the first try of the request. */
	drop_on_far_host(
		"tcp flags syn numgen inc mod 99 0 drop; tcp flags psh numgen inc mod 99 0");
	expect(PATIENT "type: http", NULL);
}

static void the_balancer_may_hold_the_service_address_and_filter_strictly(void **state)
{
	open_way(state);
	serve(SOCK_STREAM, OK);
	two_hosts_run(NEAR,
		      "ip address add %s dev lo; echo 1 >/proc/sys/net/ipv4/conf/all/rp_filter",
		      way->service);
	expect(PATIENT "type: http", NULL);
	two_hosts_run(FAR, "ip address flush dev lo scope global");
	mock_server_start(way->backend, SOCK_STREAM, 80, OK);
	expect(SOON "type: http", "by l2: ");
}

/* The copies are exactly as long as they claim, so the sanitizers see any read past the end. */
static void damaged_replies_are_read_within_their_bounds(void **state)
{
	static struct frame frame;
	struct probe_fault fault;
	struct packet_view view;
	unsigned int seed = 1;
	int parsed = 0;

	(void)state;
	for (int i = 0; i < 20000; i++) {
		size_t size = 1 + rand_r(&seed) % 80;
		uint8_t *bytes = malloc(size);

		frame_build(&frame, FRAME_SPEC(.source = ways[i % 2].service,
					       .destination = ways[i % 2].backend,
					       .payload_size = 64, .piece.size = i % 3 ? 0 : 32));
		memcpy(bytes, frame.bytes + 14, size);
		bytes[rand_r(&seed) % size] = rand_r(&seed);
		dns_judge_reply(".", 0x4500, bytes, size, &fault);
		if (packet_parse(bytes, size, &view)) {
			assert_in_range(view.transport - bytes, 20, size);
			assert_in_range(view.size, 8, bytes + size - view.transport);
			parsed++;
		}
		free(bytes);
	}
	assert_in_range(parsed, 5000, 15000);
}

#define ON(test, index, label)                                                                     \
	{                                                                                          \
#test " (" label ")", test, NULL, tear_down, (void *)&ways[index]                  \
	}
#define FORWARDED(test) ON(test, 2, "forward, IPv4"), ON(test, 3, "forward, IPv6")
#define EVERY_WAY(test) ON(test, 0, "IPv4"), ON(test, 1, "IPv6"), FORWARDED(test)

int main(void)
{
	const struct CMUnitTest tests[] = {
		EVERY_WAY(tcp_needs_a_listener_and_leaves_no_connection),
		EVERY_WAY(http_sends_path_and_host),
		EVERY_WAY(http_judges_the_response),
		EVERY_WAY(http_is_judged_by_its_headers_however_the_body_ends),
		EVERY_WAY(tcp_sends_and_expects),
		cmocka_unit_test(expected_text_is_found_however_the_stream_is_cut),
		EVERY_WAY(http_reads_only_the_start_of_a_large_body),
		EVERY_WAY(dns_judges_the_response_code),
		EVERY_WAY(udp_takes_a_reply_or_silence_from_a_live_host),
		EVERY_WAY(a_closed_udp_port_stays_down_though_refusals_are_rationed),
		EVERY_WAY(ping_works_with_either_kind_of_socket),
		FORWARDED(lost_segments_are_sent_again),
		FORWARDED(the_balancer_may_hold_the_service_address_and_filter_strictly),
		cmocka_unit_test(damaged_replies_are_read_within_their_bounds),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
