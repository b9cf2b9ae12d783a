/* When checks run, how their results become verdicts, and what outlasts a reload or a restart. */
#include <setjmp.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/resource.h>
#include <unistd.h>

#include <cmocka.h>

#include "health/check.h"
#include "lib/state_file.h"
#include "support/mock_server.h"
#include "support/two_hosts.h"

#define FIRST "10.0.2.21"
#define SECOND "10.0.2.22"
#define SERVICE(name, port, check, backends)                                                       \
	"- {name: " name ", address: 192.0.2.10, port: " port ", health: {" check                  \
	"}, backends: [" backends "]}\n"
/* After a failure, such a check does not run again during a test. */
#define ONCE "port: 80, interval: 24h, timeout: 15s"
#define OFTEN "port: 80, interval: 20ms, timeout: 15s"

static struct routes *routes;
static struct health *health;
static char run_dir[32];
static int announcements;

static void on_changed(void *context)
{
	(void)context;
	announcements++;
}

static void restart(void)
{
	struct error err;

	health_free(health);
	assert_int_equal(
		health_new(two_hosts_loop, routes, run_dir, on_changed, NULL, &health, &err), 0);
}

static void open_hosts(void)
{
	struct error err;

	two_hosts_open();
	assert_non_null(mkdtemp(strcpy(run_dir, "/tmp/ringlb-health-XXXXXX")));
	assert_int_equal(routes_new(two_hosts_loop, NULL, NULL, &routes, &err), 0);
	announcements = 0;
	restart();
}

static int tear_down(void **state)
{
	(void)state;
	if (!two_hosts_loop)
		return 0;
	health_free(health);
	state_files_release();
	routes_free(routes);
	health = NULL;
	routes = NULL;
	two_hosts_run(NEAR, "rm -rf '%s'", run_dir);
	mock_server_stop_all();
	two_hosts_close();
	return 0;
}

static void follow_config(struct config *config)
{
	struct error err;

	assert_int_equal(routes_follow(routes, config, &err), 0);
	assert_int_equal(health_follow(health, config, &err), 0);
	config_free(config);
}

#define FOLLOW(services) follow_config(two_hosts_config("services:\n" services))

static struct health_verdict verdict(size_t service, size_t backend)
{
	struct health_verdict out;

	health_verdict(health, service, backend, &out);
	return out;
}

static enum backend_health state_of(size_t backend)
{
	return verdict(0, backend).health;
}

static struct health_totals totals(void)
{
	struct health_totals out;

	health_totals(health, &out);
	return out;
}

static struct mock_server *listen_on(const char *address)
{
	return mock_server_start(address, SOCK_STREAM, 80, "HTTP/1.0 200 OK\r\n\r\n");
}

static void verdicts_turn_after_rise_or_fall_results_in_a_row(void **state)
{
	unsigned int seed = 1;

	(void)state;
	for (int trial = 0; trial < 500; trial++) {
		uint32_t rise = 1 + rand_r(&seed) % 4, fall = 1 + rand_r(&seed) % 4, run = 0;
		struct check_group group = { .key.method.health = { .rise = rise, .fall = fall } };
		struct check check = { .key.group = &group, .verdict.health = HEALTH_UNKNOWN };
		bool up = false, ever = false, last = false;

		for (int i = 0; i < 60; i++) {
			bool passed = rand_r(&seed) % 2, before = up;

			run = passed == last ? run + 1 : 1;
			if ((passed && !ever) || run >= (passed ? rise : fall))
				up = passed;
			ever |= last = passed;
			assert_int_equal(check_record(&check, passed, passed ? "" : "why"),
					 !i || up != before);
			assert_int_equal(check.verdict.health, up ? HEALTH_UP : HEALTH_DOWN);
			assert_int_equal(!check.verdict.reason, up);
		}
		verdict_set_reason(&check.verdict, NULL);
	}
}

static void a_new_backend_is_probed_at_once_and_needs_one_success(void **state)
{
	time_t start = time(NULL);

	(void)state;
	open_hosts();
	listen_on(FIRST);
	FOLLOW(SERVICE("a", "1", ONCE ", rise: 9", FIRST ", " SECOND)
		       SERVICE("b", "2", "type: none", SECOND));
	assert_int_equal(state_of(0), HEALTH_UNKNOWN);
	assert_int_equal(verdict(1, 0).health, HEALTH_UP);
	AWAIT(state_of(0) == HEALTH_UP && state_of(1) == HEALTH_DOWN && announcements);
	assert_string_equal(verdict(0, 0).reason, "");
	assert_string_equal(verdict(0, 1).reason, "tcp port 80: connection refused");
	assert_in_range(verdict(0, 1).since, start, time(NULL));
}

static void a_backend_falls_and_rises_by_its_counts(void **state)
{
	struct mock_server *server;
	uint64_t passed;

	(void)state;
	open_hosts();
	server = listen_on(FIRST);
	FOLLOW(SERVICE("a", "1", OFTEN ", fall: 4, rise: 3", FIRST));
	AWAIT(announcements == 1);
	mock_server_stop(server);
	AWAIT(announcements == 2);
	assert_true(state_of(0) == HEALTH_DOWN && totals().failed >= 4);
	passed = totals().passed;
	listen_on(FIRST);
	AWAIT(announcements == 3);
	assert_true(state_of(0) == HEALTH_UP && totals().passed >= passed + 3);
}

static void probes_come_no_faster_than_the_interval_even_across_reloads(void **state)
{
	int64_t start = clock_now_ms();

	(void)state;
	open_hosts();
	while (totals().failed < 15) {
		FOLLOW(SERVICE("a", "1", OFTEN, FIRST));
		two_hosts_spin(2);
		assert_true(clock_now_ms() - start < TWO_HOSTS_PATIENCE_MS);
	}
	assert_true(clock_now_ms() - start >= 13 * 20);
}

static void a_reused_socket_keeps_nothing_of_its_last_probe(void **state)
{
	uint64_t passed;

	(void)state;
	open_hosts();
	listen_on(FIRST);
	listen_on("2001:db8:2::21");
	FOLLOW(SERVICE("a", "1", OFTEN ", fall: 1, rise: 1", FIRST ", '2001:db8:2::21', " SECOND));
	AWAIT(totals().passed >= 4);
	/* The old addresses stay, but no reply reaches them. */
	two_hosts_add_addresses(NEAR, "eth0", "10.0.2.12/24", "2001:db8:2::12/64");
	two_hosts_run(NEAR, "ip route add " FIRST " dev eth0 src 10.0.2.12;"
			    "ip route add " SECOND " dev eth0 src 10.0.2.12;"
			    "ip route add 2001:db8:2::21 dev eth0 src 2001:db8:2::12");
	two_hosts_run(FAR,
		      "ip route add blackhole 10.0.2.11; ip route add blackhole 2001:db8:2::11");
	passed = totals().passed;
	AWAIT(totals().passed >= passed + 10);
	two_hosts_run(NEAR, "test -z \"$(ss -Htn state syn-sent)\"");
	assert_true(state_of(0) == HEALTH_UP && state_of(1) == HEALTH_UP);
	assert_int_equal(state_of(2), HEALTH_DOWN);
}

static void equal_checks_of_a_backend_share_one_probe(void **state)
{
	struct mock_server *server;

	(void)state;
	open_hosts();
	server = listen_on(FIRST);
	FOLLOW(SERVICE("a", "1", ONCE, FIRST) SERVICE("b", "2", ONCE, SECOND ", " FIRST)
		       SERVICE("c", "3", ONCE ", type: http", FIRST));
	AWAIT(totals().passed == 2 && totals().failed == 1);
	two_hosts_spin(50);
	assert_int_equal(totals().checks, 3);
	assert_int_equal(totals().passed + totals().failed, 3);
	assert_int_equal(server->requests, 2); /* one for tcp, one for http */
	assert_int_equal(verdict(1, 0).health, HEALTH_DOWN);
	assert_int_equal(verdict(1, 1).health, HEALTH_UP);
}

static void a_hung_backend_delays_no_other_and_can_be_removed(void **state)
{
	struct mock_server *hung, *sound;

	(void)state;
	open_hosts();
	hung = listen_on(FIRST);
	hung->reply = NULL;
	sound = listen_on(SECOND);
	FOLLOW(SERVICE("a", "1", "type: http, port: 80, interval: 10ms, timeout: 1h",
		       FIRST ", " SECOND));
	AWAIT(sound->requests >= 10);
	assert_int_equal(hung->requests, 1);
	assert_int_equal(state_of(0), HEALTH_UNKNOWN);
	FOLLOW(SERVICE("a", "1", "type: none", SECOND));
	assert_int_equal(totals().checks, 0);
	two_hosts_run(NEAR, "test -z \"$(ss -Htn state established)\"");
}

static void an_edit_keeps_verdicts_and_a_removal_forgets_them(void **state)
{
	(void)state;
	open_hosts();
	listen_on(FIRST);
	FOLLOW(SERVICE("a", "1", ONCE, FIRST ", " SECOND));
	AWAIT(state_of(0) == HEALTH_UP && state_of(1) == HEALTH_DOWN);
	FOLLOW(SERVICE("a", "1", "port: 81, interval: 24h", SECOND ", " FIRST));
	assert_int_equal(state_of(0), HEALTH_DOWN);
	AWAIT(totals().failed == 3);
	assert_int_equal(state_of(1), HEALTH_UP);
	FOLLOW(SERVICE("a", "1", ONCE, FIRST));
	assert_int_equal(totals().checks, 1);
	restart();
	FOLLOW(SERVICE("a", "1", ONCE, FIRST ", " SECOND));
	assert_int_equal(state_of(0), HEALTH_UP);
	assert_int_equal(state_of(1), HEALTH_UNKNOWN);
}

static void verdicts_outlast_a_restart_but_not_a_cold_start(void **state)
{
	time_t since;

	(void)state;
	open_hosts();
	listen_on(FIRST);
	FOLLOW(SERVICE("a", "1", ONCE, FIRST ", " SECOND));
	AWAIT(state_of(0) == HEALTH_UP && state_of(1) == HEALTH_DOWN);
	since = verdict(0, 1).since;
	restart();
	FOLLOW(SERVICE("new", "2", "port: 9", FIRST) SERVICE("a", "1", ONCE, SECOND ", " FIRST));
	assert_int_equal(verdict(0, 0).health, HEALTH_UNKNOWN);
	assert_int_equal(verdict(1, 1).health, HEALTH_UP);
	assert_int_equal(verdict(1, 0).health, HEALTH_DOWN);
	assert_int_equal(verdict(1, 0).since, since);
	assert_string_equal(verdict(1, 0).reason, "tcp port 80: connection refused");
	restart();
	health_forget(health);
	FOLLOW(SERVICE("a", "1", ONCE, FIRST));
	assert_int_equal(state_of(0), HEALTH_UNKNOWN);
}

static void a_file_of_verdicts_is_adopted_only_if_sound(void **state)
{
	static const struct {
		const char *version, *index, *up;
		enum backend_health adopted;
	} rows[] = {
		{ "1", "0", "true", HEALTH_UP },       { "2", "0", "true", HEALTH_UNKNOWN },
		{ "1", "-1", "true", HEALTH_UNKNOWN }, { "1", "null", "true", HEALTH_UNKNOWN },
		{ "1", "0", "7", HEALTH_UNKNOWN },     { "1", "0", "tr", HEALTH_UNKNOWN },
	};

	(void)state;
	open_hosts();
	for (size_t i = 0; i < sizeof(rows) / sizeof(*rows); i++) {
		restart();
		two_hosts_run(NEAR,
			      "echo '{\"version\": %s, \"services\": {\"a\": %s}, \"tables\": "
			      "[{\"" FIRST "\": {\"up\": %s, \"proven\": true, \"since\": 5}}]}' "
			      ">%s/health.json",
			      rows[i].version, rows[i].index, rows[i].up, run_dir);
		FOLLOW(SERVICE("a", "1", ONCE, FIRST));
		assert_int_equal(state_of(0), rows[i].adopted);
	}
}

static void a_lack_of_descriptors_takes_no_backend_down(void **state)
{
	struct rlimit usual;
	bool starved;

	(void)state;
	open_hosts();
	mock_server_start(FIRST, SOCK_DGRAM, 80, "here");
	listen_on(FIRST);
	FOLLOW(SERVICE("a", "1", OFTEN ", fall: 1", FIRST)
		       SERVICE("b", "2", OFTEN ", fall: 1, type: udp", FIRST));
	AWAIT(state_of(0) == HEALTH_UP && verdict(1, 0).health == HEALTH_UP);
	getrlimit(RLIMIT_NOFILE, &usual);
	setrlimit(RLIMIT_NOFILE, &(struct rlimit){ 0, usual.rlim_max });
	FOLLOW(SERVICE("a", "1", OFTEN ", fall: 1", FIRST)
		       SERVICE("b", "2", OFTEN ", fall: 1, type: udp", FIRST)
			       SERVICE("c", "3", OFTEN ", type: http", FIRST));
	two_hosts_spin(100);
	starved = totals().postponed >= 3;
	setrlimit(RLIMIT_NOFILE, &usual);
	assert_true(starved);
	AWAIT(verdict(2, 0).health == HEALTH_UP);
	assert_int_equal(totals().failed, 0);
}

/* An HTTP exchange takes several turns of the loop, and the timeout passes in each of the first. */
static void a_daemon_that_stands_still_blames_no_backend(void **state)
{
	struct mock_server *server;

	(void)state;
	open_hosts();
	server = listen_on(FIRST);
	FOLLOW(SERVICE("a", "1", "type: http, port: 80, interval: 24h, timeout: 200ms", FIRST));
	while (!server->requests)
		event_base_loop(two_hosts_loop, EVLOOP_ONCE);
	for (int turn = 0; turn < 3; turn++) {
		usleep(260 * 1000);
		event_base_loop(two_hosts_loop, EVLOOP_ONCE);
	}
	AWAIT(state_of(0) != HEALTH_UNKNOWN);
	assert_int_equal(state_of(0), HEALTH_UP);
}

static void a_daemon_that_is_always_late_still_finds_a_hung_backend(void **state)
{
	(void)state;
	open_hosts();
	listen_on(FIRST)->reply = NULL;
	FOLLOW(SERVICE("a", "1", "type: http, port: 80, timeout: 10ms", FIRST));
	AWAIT((usleep(60 * 1000), state_of(0) == HEALTH_DOWN));
}

static void a_forwarded_check_covers_every_service_address(void **state)
{
	(void)state;
	open_hosts();
	listen_on("::");
	two_hosts_run(FAR, "ip address add 192.0.2.10 dev lo; ip address add 192.0.2.11 dev lo");
	FOLLOW("- {name: a, address: [192.0.2.10, 192.0.2.11, '2001:db8:ffff::10'], port: 80, "
	       "forward: l2, backends: [" FIRST "], health: {via: forward, interval: 20ms, "
	       "timeout: 100ms}}");
	AWAIT(strstr(verdict(0, 0).reason, "of 2001:db8:ffff::10 by l2"));
	assert_int_equal(totals().passed, 0);
	two_hosts_run(FAR, "ip address add 2001:db8:ffff::10 dev lo");
	AWAIT(state_of(0) == HEALTH_UP);
	two_hosts_run(FAR, "ip address del 192.0.2.11/32 dev lo");
	AWAIT(strstr(verdict(0, 0).reason, "of 192.0.2.11 by l2"));
}

static void silence_from(const char *addresses)
{
	two_hosts_run(NEAR,
		      "nft 'flush ruleset; table ip t { chain c { type filter hook input "
		      "priority 0; ip saddr { %s } drop; }; }'",
		      addresses);
}

#define NOBODY "0.0.0.0"
#define BRISK "port: 80, interval: 20ms, timeout: 200ms, fall: 1"

static void silence_moves_flows_only_with_a_witness(void **state)
{
	(void)state;
	open_hosts();
	listen_on("0.0.0.0");
	FOLLOW(SERVICE("a", "1", BRISK ", rise: 9", FIRST ", " SECOND));
	for (int round = 0; round < 3; round++) {
		AWAIT(state_of(0) == HEALTH_UP && state_of(1) == HEALTH_UP);
		silence_from(FIRST ", " SECOND);
		for (int turn = 0; turn < 2; turn++) {
			AWAIT(state_of(0) != state_of(1) ||
			      state_of(0) == (turn ? HEALTH_UP : HEALTH_DOWN));
			if (state_of(0) != state_of(1))
				assert_int_equal(verdict(0, state_of(0) == HEALTH_UP).open_flows,
						 OPEN_FLOWS_KEEP_ALL);
			AWAIT(state_of(0) == state_of(1));
			silence_from(NOBODY);
		}
	}
	silence_from(SECOND);
	AWAIT(state_of(1) == HEALTH_DOWN && verdict(0, 1).open_flows == OPEN_FLOWS_MOVE);
}

static void a_backend_with_no_route_is_passed_over_while_another_answers(void **state)
{
	(void)state;
	open_hosts();
	listen_on("0.0.0.0");
	FOLLOW(SERVICE("a", "1", OFTEN ", rise: 1000", FIRST ", " SECOND));
	AWAIT(state_of(0) == HEALTH_UP && state_of(1) == HEALTH_UP);
	two_hosts_run(NEAR, "ip route add unreachable " FIRST "; ip route add unreachable " SECOND);
	AWAIT(verdict(0, 0).reason[0] && verdict(0, 1).reason[0]);
	two_hosts_spin(200);
	assert_true(state_of(0) == HEALTH_UP && state_of(1) == HEALTH_UP);
	two_hosts_run(NEAR, "ip route del " FIRST);
	AWAIT(state_of(1) == HEALTH_DOWN);
	assert_int_not_equal(verdict(0, 1).open_flows, OPEN_FLOWS_MOVE);
	two_hosts_run(NEAR, "ip route del " SECOND);
	AWAIT(state_of(1) == HEALTH_UP && !verdict(0, 1).reason[0]);
}

static void the_time_of_on_down_outlasts_a_reload_and_a_restart(void **state)
{
	int before;

	(void)state;
	open_hosts();
	FOLLOW(SERVICE("a", "1", OFTEN ", on_down: 1h", FIRST));
	AWAIT(state_of(0) == HEALTH_DOWN);
	restart();
	FOLLOW(SERVICE("a", "1", ONCE ", on_down: 1h", FIRST));
	assert_int_equal(verdict(0, 0).open_flows, OPEN_FLOWS_KEEP_TCP);
	FOLLOW(SERVICE("a", "1", ONCE ", on_down: 3s", FIRST));
	before = announcements;
	AWAIT(verdict(0, 0).open_flows == OPEN_FLOWS_MOVE);
	assert_int_equal(announcements, before + 1);
}

static void backends_on_one_address_have_verdicts_of_their_own(void **state)
{
	(void)state;
	open_hosts();
	listen_on(FIRST);
	for (int round = 0; round < 2; round++) {
		FOLLOW("- {name: a, address: 192.0.2.10, port: 1, forward: fullnat, backends: "
		       "['" FIRST ":80', '" FIRST ":81'], health: {interval: 24h}}");
		AWAIT(round || (state_of(0) != HEALTH_UNKNOWN && state_of(1) != HEALTH_UNKNOWN));
		assert_int_equal(state_of(0), HEALTH_UP);
		assert_string_equal(verdict(0, 1).reason, "tcp port 81: connection refused");
		restart();
	}
}

static void note_report(void *text, const struct config_service *service,
			const struct config_backend *backend, const struct health_verdict *result)
{
	sprintf((char *)text + strlen(text), "%s %s %s%s\n", service->name,
		ADDRESS_TEXT(&backend->address), result->health == HEALTH_UP ? "up" : "",
		result->reason);
}

static void a_single_round_reports_each_checked_backend(void **state)
{
	struct config *config;
	char text[512] = "";
	struct error err;

	(void)state;
	open_hosts();
	listen_on(FIRST);
	config = two_hosts_config(
		"services:\n" SERVICE("a", "1", ONCE, FIRST ", " SECOND ", 10.9.9.9")
			SERVICE("b", "2", "type: none", FIRST));
	assert_int_equal(health_probe_once(config, note_report, text, &err), 0);
	config_free(config);
	assert_string_equal(text, "a 10.0.2.21 up\n"
				  "a 10.0.2.22 tcp port 80: connection refused\n"
				  "a 10.9.9.9 tcp port 80: network is unreachable\n");
}

#define TEST(name) cmocka_unit_test_teardown(name, tear_down)

int main(void)
{
	const struct CMUnitTest tests[] = {
		TEST(verdicts_turn_after_rise_or_fall_results_in_a_row),
		TEST(a_new_backend_is_probed_at_once_and_needs_one_success),
		TEST(a_backend_falls_and_rises_by_its_counts),
		TEST(probes_come_no_faster_than_the_interval_even_across_reloads),
		TEST(a_reused_socket_keeps_nothing_of_its_last_probe),
		TEST(equal_checks_of_a_backend_share_one_probe),
		TEST(a_hung_backend_delays_no_other_and_can_be_removed),
		TEST(an_edit_keeps_verdicts_and_a_removal_forgets_them),
		TEST(verdicts_outlast_a_restart_but_not_a_cold_start),
		TEST(a_file_of_verdicts_is_adopted_only_if_sound),
		TEST(a_lack_of_descriptors_takes_no_backend_down),
		TEST(a_daemon_that_stands_still_blames_no_backend),
		TEST(a_daemon_that_is_always_late_still_finds_a_hung_backend),
		TEST(a_forwarded_check_covers_every_service_address),
		TEST(silence_moves_flows_only_with_a_witness),
		TEST(a_backend_with_no_route_is_passed_over_while_another_answers),
		TEST(the_time_of_on_down_outlasts_a_reload_and_a_restart),
		TEST(backends_on_one_address_have_verdicts_of_their_own),
		TEST(a_single_round_reports_each_checked_backend),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
