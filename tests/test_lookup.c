/* What `lookup` works out in user space, against where the real XDP program sends each client. */
#include <arpa/inet.h>
#include <linux/bpf.h>
#include <setjmp.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include <cmocka.h>

#include "dataplane/dataplane.h"
#include "plan/service_table.h"
#include "support/frame.h"

enum {
	CLIENTS = 400
};

static const char template[] =
	"{source: [10.0.2.11, '2001:db8:2::11'], hash_key: %s, max_flows: 1000, services: [{"
	"name: web, address: [192.0.2.10, '2001:db8::10'], port: any, protocol: [tcp, udp], "
	"tracking: never, algorithm: %s, %s, backends: [10.0.2.21, '2001:db8:2::22', "
	"{address: 10.0.2.23, weight: 3, name: three}, {address: 10.0.2.24, weight: 0}, "
	"{address: 10.0.2.25, state: drain}, 10.0.2.26]}]}";
static const bool healthy[] = { true, true, true, true, true, false };

static void describe(void *context, size_t service, size_t backend, struct backend_condition *out)
{
	(void)context;
	(void)service;
	out->health = healthy[backend] ? HEALTH_UP : HEALTH_DOWN;
}

/* Untraced and traced, since those are two paths through the program. */
static void expect_agreement(struct dataplane *dp, const struct config *config,
			     const struct service_table *table, int family)
{
	static struct frame in, out;
	uint32_t words[] = { mrand48(), mrand48(), mrand48(), mrand48() }, slot;
	struct lb_hash_key key = service_ring_key(config->hash_key);
	struct address client = address_from_bytes(family, words);
	struct dataplane_run run = { .frame = in.bytes, .out = out.bytes };
	struct dataplane_verdict verdict;
	uint16_t port = mrand48();
	struct frame_view view;
	struct error err;

	frame_build(&in,
		    FRAME_SPEC(.source = ADDRESS_TEXT(&client), .source_port = port,
			       .destination = family == AF_INET ? "192.0.2.10" : "2001:db8::10",
			       .destination_port = 1 + lrand48() % 65535,
			       .protocol = lrand48() % 2 ? FRAME_TCP : FRAME_UDP));
	run.size = in.size;
	slot = service_ring_client_slot(table->service, &key, &client, port);
	for (int traced = 0; traced < 2; traced++) {
		assert_int_equal(dataplane_run(dp, &run, traced ? &verdict : NULL, &err), 0);
		assert_null(frame_parse(out.bytes, run.out_size, &view));
		assert_string_equal(view.ip.destination,
				    table->backends[table->owners[slot]].address);
	}
	assert_int_equal(verdict.slot, slot);
}

static struct config *parse(const char *hash_key, const char *algorithm, const char *keys)
{
	char text[sizeof(template) + 128];
	struct config *config;
	struct error err;

	snprintf(text, sizeof(text), template, hash_key, algorithm, keys);
	if (config_parse("test", text, strlen(text), &config, &err))
		fail_msg("%s", err.text);
	return config;
}

static struct dataplane *open_dataplane(void)
{
	struct dataplane *dp;
	struct error err;

	if (geteuid())
		skip();
	assert_int_equal(dataplane_open(&(struct dataplane_options){ 0 }, &dp, &err), 0);
	return dp;
}

/* Takes over `config`. */
static void try_service(struct dataplane *dp, struct config *config)
{
	struct service_table table;
	struct error err;

	assert_int_equal(service_table_build(&table, config->services, healthy, &err), 0);
	if (dataplane_apply(dp, &(struct dataplane_desired){ config, describe }, &err))
		fail_msg("%s", err.text);
	for (int i = 0; i < CLIENTS; i++)
		expect_agreement(dp, config, &table, i % 2 ? AF_INET : AF_INET6);
	service_table_release(&table);
	config_free(config);
}

static void lookup_agrees_with_the_program_for_every_algorithm(void **state)
{
	struct dataplane *dp = open_dataplane();

	(void)state;
	srand48(1);
	for (const char *const *name = config_algorithm_names; *name; name++) {
		try_service(dp, parse(CONFIG_DEFAULT_HASH_KEY, *name, "hash_on: flow"));
		try_service(dp, parse("a secret", *name, "hash_on: client, table_size: 251"));
	}
	try_service(dp, parse("a secret", "modulo", "table_size: 2097152"));
	dataplane_close(dp);
}

static void without_any_weight_every_algorithm_counts_drops(void **state)
{
	struct frame *syn = FRAME(.source = "198.51.100.7", .destination = "192.0.2.10",
				  .destination_port = 80, .tcp_flags = FRAME_SYN);
	struct dataplane_run run = { .frame = syn->bytes, .size = syn->size };
	struct dataplane *dp = open_dataplane();
	struct config *config = parse(CONFIG_DEFAULT_HASH_KEY, "balanced", "table_size: 251");
	struct dataplane_totals totals;
	struct error err;

	(void)state;
	for (size_t i = 0; i < config->services->backend_count; i++)
		config->services->backends[i].weight = 0;
	for (int algorithm = 0; config_algorithm_names[algorithm]; algorithm++) {
		config->services->algorithm = algorithm;
		assert_int_equal(dataplane_apply(dp, &(struct dataplane_desired){ config }, &err),
				 0);
		assert_int_equal(dataplane_run(dp, &run, NULL, &err), 0);
		assert_int_equal(run.action, XDP_DROP);
		dataplane_totals(dp, &totals);
		assert_int_equal(totals.outcomes[LB_DROP_NO_BACKEND], algorithm + 1);
	}
	config_free(config);
	dataplane_close(dp);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(lookup_agrees_with_the_program_for_every_algorithm),
		cmocka_unit_test(without_any_weight_every_algorithm_counts_drops),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
