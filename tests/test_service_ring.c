/* From a configured service to its table, and from clients to slots. */
#include <errno.h>
#include <math.h>
#include <setjmp.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include <cmocka.h>

#include "dataplane/service_ring.h"
#include "support/hash_spread.h"

enum {
	GOLDEN_BACKENDS = 40
};

static struct config *parse(const char *keys, const char *backends)
{
	struct config *config;
	struct error err;
	char text[4096];

	snprintf(text, sizeof(text),
		 "services: [{name: web, address: 192.0.2.1, port: 80, backends: [%s], %s}]",
		 backends, keys);
	if (config_parse("test", text, strlen(text), &config, &err))
		fail_msg("%s", err.text);
	return config;
}

static void expect_digest(const struct config_service *service, const struct ring *ring,
			  const bool *usable, const char *expected)
{
	static uint16_t table[CONFIG_DEFAULT_TABLE_SIZE];
	char digest[DIGEST_SIZE];

	assert_int_equal(ring_table(ring, usable, table), 0);
	service_ring_digest(service, table, digest);
	assert_string_equal(digest, expected);
}

/* These come from tests/cli/hashing_reference.py. Balancers of different releases work side by
 * side, so a failure here is never mended by changing a digest. */
static void tables_are_those_of_the_first_release(void **state)
{
	static const struct {
		const char *keys;
		int heaviest;
		const char *all_up, *every_fifth_down;
	} rows[] = {
		{ "algorithm: balanced", 1, "42c4c12191d0a5fc590fdd3a06da9b9e",
		  "17ea1cb7acb5874ba9533369a5d01c69" },
		{ "algorithm: balanced", 4, "4928bf7a4c2ec73266d58d03c4265219",
		  "8d69dd608217e6c623dd79915ac1298f" },
		{ "algorithm: balanced, vnodes: 200", 4, "003b62273de9e7073ae869f3b3a253ec",
		  "9fae4565c259de63e233e061c534a5ed" },
		{ "algorithm: ring", 4, "36cc321707fca2e3ab7db95898a393ff",
		  "258bc29fed9893c169d893305993cf11" },
		{ "algorithm: maglev", 4, "7c566bd76ed6ea0722455826ea9b7b9a",
		  "884c5370315380edcbbcb988a85c1be6" },
		{ "algorithm: rendezvous", 4, "8a6b602c589729d2412e2becdf81546e",
		  "39c1b39df32b80df987128e0d4d351e3" },
		{ "algorithm: jump", 4, "228efebd0b144ff9aeaeba960f317527",
		  "cdd2e2d298459281e9b8c5c76ff0e4c5" },
		{ "algorithm: modulo", 4, "83a05d0a6602f3e9803eec28cc43bbbb",
		  "a391b59da9ae5bc06b2af1e57ddda9c5" },
	};

	(void)state;
	for (size_t row = 0; row < sizeof(rows) / sizeof(*rows); row++) {
		char backends[2048], *end = backends;
		bool usable[GOLDEN_BACKENDS];
		struct config *config;
		struct ring *ring;
		struct error err;

		for (int i = 0; i < GOLDEN_BACKENDS; i++) {
			end += sprintf(end, "{address: 10.0.0.%d, weight: %d}, ", i + 1,
				       1 + i % rows[row].heaviest);
			usable[i] = i % 5;
		}
		config = parse(rows[row].keys, backends);
		assert_int_equal(service_ring_new(config->services, &ring, &err), 0);
		expect_digest(config->services, ring, NULL, rows[row].all_up);
		expect_digest(config->services, ring, usable, rows[row].every_fifth_down);
		ring_free(ring);
		config_free(config);
	}
}

static uint64_t fingerprint(const char *keys, const char *backends)
{
	struct config *config = parse(keys, backends);
	uint64_t result = service_ring_fingerprint(config->services);

	config_free(config);
	return result;
}

static void the_fingerprint_follows_what_shapes_the_ring(void **state)
{
	static const struct {
		const char *keys, *backends;
		bool same;
	} rows[] = {
		{ "forward: gue", "10.0.0.1, {address: 10.0.0.2, name: b}", true },
		{ "", "{address: 10.0.0.1, state: drain}, {address: 10.0.0.9, name: b}", true },
		{ "algorithm: ring", "10.0.0.1, {address: 10.0.0.2, name: b}", false },
		{ "table_size: 251", "10.0.0.1, {address: 10.0.0.2, name: b}", false },
		{ "vnodes: 7", "10.0.0.1, {address: 10.0.0.2, name: b}", false },
		{ "", "10.0.0.3, {address: 10.0.0.2, name: b}", false },
		{ "", "10.0.0.1, {address: 10.0.0.2, name: c}", false },
		{ "", "10.0.0.1, {address: 10.0.0.2, name: b, weight: 2}", false },
		{ "", "{address: 10.0.0.2, name: b}, 10.0.0.1", false },
		{ "", "10.0.0.1", false },
	};
	uint64_t base = fingerprint("", rows[0].backends);

	(void)state;
	for (size_t i = 0; i < sizeof(rows) / sizeof(*rows); i++)
		assert_int_equal(fingerprint(rows[i].keys, rows[i].backends) == base, rows[i].same);
}

static void all_down_spread_falls_back_only_when_nothing_serves(void **state)
{
	static const struct {
		const char *keys;
		bool healthy[4], usable[4];
	} rows[] = {
		{ "all_down: drop", { 1, 1, 1, 1 }, { 1, 1, 0, 1 } },
		{ "all_down: drop", { 0, 0, 1, 0 }, { 0, 0, 0, 0 } },
		{ "all_down: spread", { 0, 1, 1, 0 }, { 0, 1, 0, 0 } },
		{ "all_down: spread", { 0, 0, 1, 1 }, { 1, 1, 0, 1 } },
	};

	(void)state;
	for (size_t i = 0; i < sizeof(rows) / sizeof(*rows); i++) {
		struct config *config = parse(
			rows[i].keys, "10.0.0.1, 10.0.0.2, {address: 10.0.0.3, state: drain}, "
				      "{address: 10.0.0.4, weight: 0}");
		bool usable[4];

		service_ring_usable(config->services, rows[i].healthy, usable);
		assert_memory_equal(usable, rows[i].usable, sizeof(usable));
		config_free(config);
	}
}

static void a_limit_is_refused_with_the_value_that_fits(void **state)
{
	static const struct {
		struct config_service service;
		const char *remedy;
	} rows[] = {
		{ { .algorithm = ALGORITHM_BALANCED, .table_size = 65537, .vnodes = 1 },
		  "set it to 10 or more" },
		{ { .algorithm = ALGORITHM_RING, .table_size = 65537, .vnodes = 420 },
		  "set vnodes to 419 or less" },
		{ { .algorithm = ALGORITHM_RENDEZVOUS, .table_size = 100001 },
		  "set table_size to 100000 or less" },
	};

	(void)state;
	for (size_t i = 0; i < sizeof(rows) / sizeof(*rows); i++) {
		struct config_service service = rows[i].service;
		struct error err;

		service.backend_count = CONFIG_MAX_BACKENDS;
		assert_int_equal(service_ring_check(&service, &err), -E2BIG);
		assert_non_null(strstr(err.text, rows[i].remedy));
	}
}

/* Five standard deviations, on either side: too even a spread would be a pattern too. */
static void patterned_clients_spread_like_random_ones(void **state)
{
	static const char *const keys[] = { CONFIG_DEFAULT_HASH_KEY, "a secret" };
	static const uint32_t sizes[] = { CONFIG_DEFAULT_TABLE_SIZE, 1000 };

	(void)state;
	for (int pattern = 0; pattern < CLIENT_PATTERN_COUNT; pattern++) {
		for (int i = 0; i < 4; i++) {
			uint32_t size = sizes[i % 2];
			double spread = hash_spread(pattern, keys[i / 2], 1 << 17, size);

			if (fabs(spread - 1) > 5 * sqrt(2.0 / size))
				fail_msg("%s: %.3f over %u slots", client_pattern_names[pattern],
					 spread, size);
		}
	}
}

static void expect_list_of_both_rings(const struct config_service *service, const struct ring *ring,
				      uint32_t slot, const bool *usable, uint16_t owner)
{
	uint16_t list[8];
	size_t count = ring_preference(ring, slot, usable, list, 8), expected = 0;

	for (size_t i = 0; i < service->backend_count; i++)
		expected += usable[i] && !service->backends[i].guest;
	assert_int_equal(count, expected);
	assert_int_equal(count ? list[0] : RING_NOBODY, owner);
	for (size_t i = 1; i < count; i++)
		assert_true(service->backends[list[i - 1]].backup <=
			    service->backends[list[i]].backup);
}

static void backups_end_every_list_and_guests_are_on_none(void **state)
{
	struct config *config =
		parse("table_size: 31", "10.0.0.1, 10.0.0.2, 10.0.0.3, 10.0.0.4, 10.0.0.5");
	struct config_service *service = config->services;
	unsigned seed = 15;
	struct error err;

	(void)state;
	for (int round = 0; round < 300; round++) {
		uint16_t table[31];
		struct ring *ring;
		bool usable[5];

		service->algorithm = round % RING_ALGORITHM_COUNT;
		for (size_t i = 0; i < service->backend_count; i++) {
			service->backends[i].backup = rand_r(&seed) % 2;
			service->backends[i].guest = rand_r(&seed) % 5 == 0;
			usable[i] = rand_r(&seed) % 3;
		}
		assert_int_equal(service_ring_new(service, &ring, &err), 0);
		assert_int_equal(ring_table(ring, usable, table), 0);
		for (uint32_t slot = 0; slot < service->table_size; slot++)
			expect_list_of_both_rings(service, ring, slot, usable, table[slot]);
		ring_free(ring);
	}
	config_free(config);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(tables_are_those_of_the_first_release),
		cmocka_unit_test(the_fingerprint_follows_what_shapes_the_ring),
		cmocka_unit_test(all_down_spread_falls_back_only_when_nothing_serves),
		cmocka_unit_test(backups_end_every_list_and_guests_are_on_none),
		cmocka_unit_test(a_limit_is_refused_with_the_value_that_fits),
		cmocka_unit_test(patterned_clients_spread_like_random_ones),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
