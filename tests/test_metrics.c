/* The metrics listener on loopback, over a real data plane. The tests turn its loop themselves. */
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>

#include <cmocka.h>
#include <errno.h>
#include <event2/buffer.h>
#include <netinet/in.h>
#include <poll.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "daemon/metrics.h"
#include "daemon/metrics/conn_limit.h"
#include "dataplane/bpf_support.h"
#include "lib/clock.h"

#define SCRAPE "GET /metrics HTTP/1.0\r\n\r\n"

enum {
	PATIENCE_MS = 60000,
	SMALL_BUFFER = 4096
};

struct bench {
	struct event_base *base;
	struct snapshot_source source;
	struct config *config;
	struct metrics *metrics;
	struct evbuffer *reply;
	size_t most_in_a_turn;
};

static void describe(void *context, struct snapshot_source *out)
{
	const struct bench *bench = context;

	*out = bench->source;
}

static uint16_t free_port(void)
{
	struct sockaddr_in local = { AF_INET, .sin_addr.s_addr = htonl(INADDR_LOOPBACK) };
	int fd = socket(AF_INET, SOCK_STREAM, 0);

	assert_int_equal(bind(fd, (struct sockaddr *)&local, sizeof(local)), 0);
	getsockname(fd, (struct sockaddr *)&local, &(socklen_t){ sizeof(local) });
	close(fd);
	return ntohs(local.sin_port);
}

static void configure(struct bench *bench, int services, int backends)
{
	uint16_t port = bench->config ? bench->config->metrics_port : free_port();
	struct evbuffer *text = evbuffer_new();
	struct error err;

	evbuffer_add_printf(text, "metrics: 127.0.0.1:%u\nmax_flows: 1024\nservices:\n", port);
	for (int s = 1; s <= services; s++) {
		evbuffer_add_printf(text,
				    "- {name: s%d, address: 192.0.2.1, port: %d, table_size: 200, "
				    "algorithm: modulo, backends: [",
				    s, s);
		for (int b = 1; b <= backends; b++)
			evbuffer_add_printf(text, "10.0.0.%d, ", b);
		evbuffer_add_printf(text, "]}\n");
	}
	config_free(bench->config);
	if (config_parse("test", evbuffer_pullup(text, -1), evbuffer_get_length(text),
			 &bench->config, &err) ||
	    dataplane_apply(bench->source.dataplane,
			    &(struct dataplane_desired){ .config = bench->config }, &err))
		fail_msg("%s", err.text);
	bench->source.config = bench->config;
	evbuffer_free(text);
}

static struct bench *start(void **state, int services, int backends)
{
	static struct bench bench;
	struct error err;

	if (bpf_require_privilege(&err))
		skip();
	bench = (struct bench){ event_base_new(), .reply = evbuffer_new() };
	*state = &bench;
	assert_int_equal(
		dataplane_open(&(struct dataplane_options){ 0 }, &bench.source.dataplane, &err), 0);
	configure(&bench, services, backends);
	assert_int_equal(
		metrics_new(bench.base, bench.config, describe, &bench, &bench.metrics, &err), 0);
	return &bench;
}

static int finish(void **state)
{
	struct bench *bench = *state;

	if (!bench)
		return 0;
	metrics_free(bench->metrics);
	dataplane_close(bench->source.dataplane);
	config_free(bench->config);
	evbuffer_free(bench->reply);
	event_base_free(bench->base);
	return 0;
}

static void turn(struct bench *bench, int times)
{
	while (times--)
		event_base_loop(bench->base, EVLOOP_ONCE | EVLOOP_NONBLOCK);
}

/* `buffer` is the size of the receive buffer; 0: the usual. */
static int send_request(struct bench *bench, const char *request, int buffer)
{
	struct sockaddr_storage server;
	socklen_t size = address_to_socket(&bench->config->metrics_address,
					   bench->config->metrics_port, &server);
	int fd = socket(AF_INET, SOCK_STREAM, 0);

	if (buffer)
		setsockopt(fd, SOL_SOCKET, SO_RCVBUF, &buffer, sizeof(buffer));
	assert_int_equal(connect(fd, (struct sockaddr *)&server, size), 0);
	assert_int_equal(send(fd, request, strlen(request), 0), strlen(request));
	return fd;
}

/* Reads until the server closes. The text lasts until the next call. */
static const char *read_reply(struct bench *bench, int fd)
{
	int64_t deadline = clock_now_ms() + PATIENCE_MS;
	char bytes[65536];
	ssize_t size;

	evbuffer_drain(bench->reply, SIZE_MAX);
	do {
		size_t this_turn = 0;

		assert_true(clock_now_ms() < deadline);
		turn(bench, 1);
		for (; (size = recv(fd, bytes, sizeof(bytes), MSG_DONTWAIT)) > 0; this_turn += size)
			evbuffer_add(bench->reply, bytes, size);
		if (this_turn > bench->most_in_a_turn)
			bench->most_in_a_turn = this_turn;
	} while (size < 0 && errno == EAGAIN);
	close(fd);
	evbuffer_add(bench->reply, "", 1);
	return (const char *)evbuffer_pullup(bench->reply, -1);
}

static const char *ask(struct bench *bench, const char *request)
{
	return read_reply(bench, send_request(bench, request, 0));
}

static size_t lines_starting(const char *text, const char *start)
{
	const char *end = text + strlen(text);
	size_t count = 0;

	for (; text && text < end; text = memchr(text + 1, '\n', end - text - 1))
		count += !strncmp(text + 1, start, strlen(start));
	return count;
}

static void expect_in(const char *text, const char *part)
{
	if (!strstr(text, part))
		fail_msg("no \"%s\" in:\n%.2000s", part, text);
}

static void a_large_scrape_comes_in_pieces_and_shows_one_moment(void **state)
{
	struct bench *bench = start(state, 300, 100);
	int fd = send_request(bench, SCRAPE, 0);
	const char *reply;

	while (!poll(&(struct pollfd){ fd, POLLIN, 0 }, 1, 1))
		turn(bench, 1);
	configure(bench, 1, 1);
	reply = read_reply(bench, fd);
	assert_int_equal(lines_starting(reply, "ringlb_backend_packets_total{"), 30000);
	assert_int_equal(lines_starting(reply, "ringlb_backend_flows{"), 30000);
	expect_in(reply, "\nringlb_backend_weight{service=\"s300\",backend=\"10.0.0.100\"} 1\n");
	assert_true(bench->most_in_a_turn < strlen(reply) / 10);
	assert_int_equal(lines_starting(ask(bench, SCRAPE), "ringlb_backend_flows{"), 1);
}

static void stalled_scrapes_are_bounded_and_freed(void **state)
{
	struct bench *bench = start(state, 400, 100);
	int stalled[CONN_LIMIT_MAX_CONNECTIONS / 2];

	for (size_t i = 0; i < sizeof(stalled) / sizeof(*stalled); i++)
		stalled[i] = send_request(bench, SCRAPE, SMALL_BUFFER);
	expect_in(ask(bench, SCRAPE), " 503 ");
	expect_in(ask(bench, "GET /healthz HTTP/1.0\r\n\r\n"), "no interface is attached");
	for (size_t i = 1; i < sizeof(stalled) / sizeof(*stalled); i++)
		close(stalled[i]);
	turn(bench, 10);
	assert_int_equal(lines_starting(ask(bench, SCRAPE), "ringlb_backend_up{"), 40000);
	metrics_free(bench->metrics);
	bench->metrics = NULL;
	close(stalled[0]);
}

static void idle_connections_give_way_to_a_scraper(void **state)
{
	struct bench *bench = start(state, 1, 1);
	struct pollfd idle[3 * CONN_LIMIT_MAX_CONNECTIONS];
	const size_t count = sizeof(idle) / sizeof(*idle);

	for (size_t i = 0; i < count; i++) {
		idle[i] = (struct pollfd){ send_request(bench, "GET /met", 0), POLLIN, 0 };
		turn(bench, 2);
	}
	expect_in(ask(bench, SCRAPE), "ringlb_backend_up{service=\"s1\",backend=\"10.0.0.1\"} 1\n");
	assert_int_equal(poll(idle, count, 0), count - CONN_LIMIT_MAX_CONNECTIONS + 1);
	assert_int_equal(idle[count - 1].revents, 0);
	for (size_t i = 0; i < count; i++)
		close(idle[i].fd);
}

static void wrong_requests_are_refused(void **state)
{
	struct bench *bench = start(state, 1, 1);
	char endless[40000] = "GET /metrics HTTP/1.1\r\nX: ";

	expect_in(ask(bench, "POST /metrics HTTP/1.0\r\nContent-Length: 1\r\n\r\nx"), " 405 ");
	expect_in(ask(bench, "DELETE /metrics HTTP/1.0\r\n\r\n"), " 405 ");
	expect_in(ask(bench, "GET /other HTTP/1.0\r\n\r\n"), " 404 ");
	expect_in(ask(bench, "PUT / HTTP/1.1\r\nContent-Length: 999999999\r\n\r\n"), " 413 ");
	expect_in(ask(bench, "hello\r\n\r\n"), " 400 ");
	memset(endless + strlen(endless), 'x', sizeof(endless) - strlen(endless) - 1);
	expect_in(ask(bench, endless), " 400 ");
	assert_null(strstr(ask(bench, "HEAD /metrics HTTP/1.0\r\n\r\n"), "ringlb_"));
	expect_in(ask(bench, "GET /metrics?x=1 HTTP/1.0\r\nConnection: keep-alive\r\n\r\n"),
		  "ringlb_flows 0\n");
}

static void health_needs_an_interface_and_a_backend(void **state)
{
	static const char request[] = "GET /healthz HTTP/1.0\r\n\r\n";
	struct bench *bench = start(state, 2, 1);

	expect_in(ask(bench, request), " 503 ");
	bench->source.link_count = 1;
	expect_in(ask(bench, request), " 200 ");
	bench->source.withdrawn = true;
	expect_in(ask(bench, request), "withdrawn");
	bench->source.withdrawn = false;
	configure(bench, 2, 0);
	expect_in(ask(bench, request), "no service has a backend");
}

static void names_stay_text(void **state)
{
	struct bench *bench = start(state, 1, 1);

	strcpy(bench->config->services[0].name, "a\"} 1\n\\\xc3\xa9");
	bench->source.links[0] = (struct link_info){ "e\"\xff", .mode = XDP_MODE_NATIVE };
	bench->source.link_count = 1;
	expect_in(ask(bench, SCRAPE), "service_slots{service=\"a\\\"} 1\\n\\\\\xc3\xa9\"} 200\n");
	expect_in(ask(bench, SCRAPE), "{interface=\"e\\\"?\",mode=\"native\"} 1\n");
}

static void a_taken_port_is_named(void **state)
{
	struct bench *bench = start(state, 1, 1);
	struct metrics *second;
	struct error err;

	assert_int_equal(metrics_new(bench->base, bench->config, describe, bench, &second, &err),
			 -EADDRINUSE);
	expect_in(err.text, "cannot listen at 127.0.0.1:");
}

int main(void)
{
#define CASE(name) cmocka_unit_test_teardown(name, finish)
	const struct CMUnitTest tests[] = {
		CASE(a_large_scrape_comes_in_pieces_and_shows_one_moment),
		CASE(stalled_scrapes_are_bounded_and_freed),
		CASE(idle_connections_give_way_to_a_scraper),
		CASE(wrong_requests_are_refused),
		CASE(health_needs_an_interface_and_a_backend),
		CASE(names_stay_text),
		CASE(a_taken_port_is_named),
	};

	signal(SIGPIPE, SIG_IGN);
	return cmocka_run_group_tests(tests, NULL, NULL);
}
