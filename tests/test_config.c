/* Configurations read into structs, edited, and written back. */
#include <errno.h>
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include <cmocka.h>

#include "config/config.h"
#include "support/config_equal.h"

#define EVERY_KEY "tests/fuzz/corpus/config/good-every-key.yaml"
#define SERVICE(more) "services: [{name: web, address: 192.0.2.10, port: [443, 80], " more "}]"

static struct config *parse(const char *text)
{
	struct config *config = NULL;
	struct error err;

	if (config_parse("test", text, strlen(text), &config, &err))
		fail_msg("%s\n%s", err.text, text);
	return config;
}

static int load_every_key(void **state)
{
	struct error err;

	return config_load(EVERY_KEY, (struct config **)state, &err);
}

static int free_config(void **state)
{
	config_free(*state);
	return 0;
}

static struct config_backend backend_at(const char *address)
{
	struct config_backend backend = { .weight = 1 };

	assert_int_equal(address_parse(address, &backend.address), 0);
	return backend;
}

static void assert_round_trip(const struct config *config)
{
	char *yaml = config_to_yaml(config);
	struct config *again = parse(yaml);

	if (!config_equal(config, again))
		fail_msg("reads back differently:\n%s", yaml);
	config_free(again);
	free(yaml);
}

static void absent_keys_get_their_defaults(void **state)
{
	struct config *config = *state = parse(SERVICE("backends: 10.0.2.21"));
	const struct config_service *s = config->services;

	assert_int_equal(config->xdp_mode, XDP_MODE_AUTO);
	assert_int_equal(config->max_flows, 1000000);
	assert_string_equal(config->hash_key, "ringlb");
	assert_false(config->mtu || config->metrics_address.family || config->announce_table ||
		     config->etcd.endpoint_count || config->interface_count);
	assert_true(s->protocols[PROTOCOL_TCP] && !s->protocols[PROTOCOL_UDP]);
	assert_int_equal(s->forward, FORWARD_IPIP);
	assert_int_equal(s->gue_port, 6080);
	assert_int_equal(s->hash_on, HASH_ON_FLOW);
	assert_int_equal(s->algorithm, ALGORITHM_BALANCED);
	assert_int_equal(s->table_size, 65537);
	assert_int_equal(s->tracking[PROTOCOL_TCP], TRACKING_ON_CHANGE);
	assert_int_equal(s->tracking[PROTOCOL_UDP], TRACKING_ALWAYS);
	assert_int_equal(s->idle_timeout[PROTOCOL_TCP], 900000);
	assert_int_equal(s->idle_timeout[PROTOCOL_UDP], 30000);
	assert_false(s->slow_start || s->second_chance || s->backends[0].drain);
	assert_int_equal(s->all_down, ALL_DOWN_DROP);
	assert_int_equal(s->health.type, CHECK_NONE);
	assert_int_equal(s->backends[0].weight, 1);
}

static void empty_check_is_tcp_on_the_lowest_port(void **state)
{
	struct config *config = *state = parse(SERVICE("backends: [], health: {}"));
	const struct config_health *health = &config->services->health;

	assert_int_equal(health->type, CHECK_TCP);
	assert_int_equal(health->via, VIA_DIRECT);
	assert_int_equal(health->port, 80);
	assert_int_equal(health->interval, 1000);
	assert_int_equal(health->timeout, 1000);
	assert_int_equal(health->fall, 3);
	assert_int_equal(health->rise, 2);
}

static void top_level_keys_reach_their_fields(void **state)
{
	const struct config *config = *state;

	assert_int_equal(config->interface_count, 2);
	assert_string_equal(config->interfaces[1], "bond0.100");
	assert_int_equal(config->xdp_mode, XDP_MODE_NATIVE);
	assert_string_equal(ADDRESS_TEXT(&config->source4), "10.0.2.11");
	assert_string_equal(ADDRESS_TEXT(&config->source6), "2001:db8:2::11");
	assert_int_equal(config->mtu, 9000);
	assert_string_equal(config->hash_key, "a secret");
	assert_int_equal(config->max_flows, 2000000);
	assert_string_equal(config->node, "lb-1");
	assert_string_equal(ADDRESS_TEXT(&config->metrics_address), "::1");
	assert_int_equal(config->metrics_port, 9465);
	assert_string_equal(config->etcd.endpoints[1], "https://10.0.0.2:2379");
	assert_string_equal(config->etcd.prefix, "/lb/east");
	assert_string_equal(config->etcd.key_file, "/etc/ringlb/lb.key");
	assert_int_equal(config->announce_table, 100);
}

static void service_keys_reach_their_fields(void **state)
{
	const struct config_service *s = config_find_service(*state, "web");
	const struct config_range ports[] = { { 443, 443 }, { 8000, 8100 } };

	assert_string_equal(ADDRESS_TEXT(&s->addresses[1]), "2001:db8::10");
	assert_int_equal(s->port_count, 2);
	assert_memory_equal(s->ports, ports, sizeof(ports));
	assert_true(s->protocols[PROTOCOL_TCP] && s->protocols[PROTOCOL_UDP]);
	assert_int_equal(s->forward, FORWARD_GUE);
	assert_int_equal(s->gue_port, 6081);
	assert_int_equal(s->hash_on, HASH_ON_CLIENT);
	assert_int_equal(s->algorithm, ALGORITHM_RING);
	assert_int_equal(s->table_size, 4099);
	assert_int_equal(s->vnodes, 100);
	for (int p = 0; p < PROTOCOL_COUNT; p++) {
		assert_int_equal(s->tracking[p], TRACKING_NEVER);
		assert_int_equal(s->idle_timeout[p], 300000);
	}
	assert_int_equal(s->slow_start, 30000);
	assert_true(s->second_chance);
	assert_int_equal(s->all_down, ALL_DOWN_SPREAD);
	s = config_find_service(*state, "game");
	assert_true(s->ports->first == 0 && s->ports->last == 65535);
}

static void check_and_backend_keys_reach_their_fields(void **state)
{
	const struct config_service *s = config_find_service(*state, "web");
	const struct config_backend *backend = &s->backends[1];

	assert_int_equal(s->health.type, CHECK_HTTPS);
	assert_int_equal(s->health.via, VIA_FORWARD);
	assert_int_equal(s->health.port, 8443);
	assert_true(s->health.interval == 200 && s->health.timeout == 1500);
	assert_true(s->health.fall == 2 && s->health.rise == 5);
	assert_string_equal(s->health.path, "/healthz");
	assert_string_equal(s->health.host, "www.example.org");
	assert_true(s->health.status_count == 2 && s->health.status[1].first == 401);
	assert_false(s->health.verify);
	assert_string_equal(config_find_service(*state, "game")->health.send, "ping\n");
	assert_true(backend->weight == 3 && backend->drain && backend->has_mac);
	assert_string_equal(backend->name, "web-2");
	assert_memory_equal(backend->mac, "\x02\0\0\0\x02\x22", 6);
	assert_int_equal(backend->quic_id_size, 3);
	assert_memory_equal(backend->quic_id, "\xc4\x60\x5e", 3);
	assert_string_equal(backend->zone, "Zürich");
}

static void every_key_reads_back(void **state)
{
	assert_round_trip(*state);
}

static void any_text_reads_back(void **state)
{
	static const char *const pieces[] = {
		"a",
		"no",
		"null",
		"~",
		"1",
		" ",
		"\t",
		"\n",
		"\r",
		"\x7f",
		"#",
		":",
		"::",
		"-",
		"\"",
		"'",
		"\\",
		"\\u",
		"d83d",
		"[",
		"}",
		",",
		"&",
		"*",
		"!",
		"%",
		"|",
		"é",
		"😀",
		"\xc2\x85",
		"\xc2\xa0",
		"\xe2\x80\xa8",
		"\xef\xbb\xbf",
		"\xef\xbf\xbe",
	};
	struct config *config = *state = parse("services: []");
	unsigned seed = 1;

	for (int round = 0; round < 5000; round++) {
		char *to = memset(config->hash_key, 0, sizeof(config->hash_key));

		for (int count = 1 + rand_r(&seed) % 5; count; count--)
			to = stpcpy(to, pieces[rand_r(&seed) % (sizeof(pieces) / sizeof(*pieces))]);
		assert_round_trip(config);
	}
}

/* Two services on a few addresses and ports, against a plain statement of the rule. */
static void services_are_refused_exactly_when_they_overlap(void **state)
{
	static const char *const protocols[] = { NULL, "tcp", "udp", "[tcp, udp]" };
	unsigned seed = 2, refused = 0;

	(void)state;
	for (int round = 0; round < 2000; round++) {
		int host[2], first[2], last[2], protocol[2];
		char text[400], *to = stpcpy(text, "services:\n");
		struct config *config = NULL;
		struct error err;
		bool overlap;

		for (int i = 0; i < 2; i++) {
			host[i] = 1 + rand_r(&seed) % 2;
			first[i] = 1 + rand_r(&seed) % 6;
			last[i] = first[i] + rand_r(&seed) % 3;
			protocol[i] = 1 + rand_r(&seed) % 3;
			to += sprintf(to,
				      "- {name: s%d, address: 192.0.2.%d, port: %d-%d, protocol: "
				      "%s, backends: []}\n",
				      i, host[i], first[i], last[i], protocols[protocol[i]]);
		}
		overlap = host[0] == host[1] && (protocol[0] & protocol[1]) &&
			  first[0] <= last[1] && first[1] <= last[0];
		assert_int_equal(config_parse("test", text, to - text, &config, &err),
				 overlap ? -EINVAL : 0);
		refused += overlap;
		config_free(config);
	}
	assert_in_range(refused, 100, 1900);
}

static void copy_shares_nothing_with_its_original(void **state)
{
	struct config *copy = config_combine(*state, *state);

	assert_true(config_equal(copy, *state));
	copy->services->backends->weight++;
	assert_false(config_equal(copy, *state));
	config_free(copy);
}

static void adding_and_removing_keep_the_order(void **state)
{
	struct config *config = *state = parse(SERVICE("backends: [10.0.2.1, 10.0.2.2]"));
	struct config *expected = parse(SERVICE("backends: [10.0.2.2, 10.0.2.3]"));
	struct config_backend first = backend_at("10.0.2.1"), added = backend_at("10.0.2.3");
	struct config_service *service = config->services;
	struct error err;

	assert_int_equal(config_add_backend(config, service, &added, &err), 0);
	config_remove_backend(service, config_find_same(service, &first));
	assert_null(config_find_same(service, &first));
	assert_true(config_equal(config, expected));
	config_free(expected);
}

static void added_backend_obeys_the_rules_of_a_file(void **state)
{
	static const char *const rows[][3] = {
		{ "10.0.2.1", "", "already has" },
		{ "224.0.0.1", "", "multicast" },
		{ "10.0.2.9", "b", "the same name" },
		{ "10.0.2.9", "10.0.2.1", "the same name" },
		{ "10.0.2.9", "a\nb", "control character" },
		{ "10.0.2.9", "", "raise table_size" },
	};
	struct config *config = *state =
		parse(SERVICE("table_size: 2, backends: [10.0.2.1, {address: 10.0.2.2, name: b}]"));
	struct error err;

	for (size_t i = 0; i < sizeof(rows) / sizeof(*rows); i++) {
		struct config_backend backend = backend_at(rows[i][0]);

		snprintf(backend.name, sizeof(backend.name), "%s", rows[i][1]);
		assert_true(config_add_backend(config, config->services, &backend, &err) < 0);
		assert_non_null(strstr(err.text, rows[i][2]));
		assert_int_equal(config->services->backend_count, 2);
	}
}

static void added_backend_fits_the_forwarding_mode(void **state)
{
	struct config *config = *state =
		parse(SERVICE("forward: nat, backend_port: 81, backends: [10.0.2.1]"));
	struct config_backend same = backend_at("10.0.2.1"), ipv6 = backend_at("2001:db8::1");
	struct config_service *service = config->services;
	struct error err;

	same.port = 81;
	assert_int_equal(config_add_backend(config, service, &same, &err), -EEXIST);
	assert_int_equal(config_add_backend(config, service, &ipv6, &err), -EINVAL);
	same.port = 82;
	assert_int_equal(config_add_backend(config, service, &same, &err), 0);
	service->forward = FORWARD_L2;
	same.port = 83;
	assert_int_equal(config_add_backend(config, service, &same, &err), -EINVAL);
}

static void public_yaml_is_valid_and_has_no_secret(void **state)
{
	struct config *config = *state = parse(
		"hash_key: secret1\nsync: {peers: [10.0.0.1, 10.0.0.2], key: secret234}\n"
		"etcd: {endpoints: ['https://me:secret@10.0.0.3:2379']}\nservices:\n"
		"- {name: a, address: ::2, port: 1, backends: [], health: {send: AUTH secret}}\n"
		"- {name: b, address: ::2, port: 2, backends: [], health: {type: http, path: "
		"'/up?secret'}}");
	char *yaml = config_to_public_yaml(config);

	assert_null(strstr(yaml, "secret"));
	assert_true(strstr(yaml, "https://10.0.0.3:2379") && strstr(yaml, "/up?"));
	config_free(parse(yaml));
	free(yaml);
}

#define OWN(test) cmocka_unit_test_teardown(test, free_config)
#define SAMPLE(test) cmocka_unit_test_setup_teardown(test, load_every_key, free_config)

int main(void)
{
	const struct CMUnitTest tests[] = {
		OWN(absent_keys_get_their_defaults),
		OWN(empty_check_is_tcp_on_the_lowest_port),
		SAMPLE(top_level_keys_reach_their_fields),
		SAMPLE(service_keys_reach_their_fields),
		SAMPLE(check_and_backend_keys_reach_their_fields),
		SAMPLE(every_key_reads_back),
		OWN(any_text_reads_back),
		cmocka_unit_test(services_are_refused_exactly_when_they_overlap),
		SAMPLE(copy_shares_nothing_with_its_original),
		OWN(adding_and_removing_keep_the_order),
		OWN(added_backend_obeys_the_rules_of_a_file),
		OWN(added_backend_fits_the_forwarding_mode),
		OWN(public_yaml_is_valid_and_has_no_secret),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
