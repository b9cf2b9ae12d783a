/* The XDP program's matcher against a naive one, and the rate limit in a flood. */
#include <linux/bpf.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "dataplane/bpf_support.h"
#include "support/rig.h"

enum {
	MOST_PREFIXES = 600,
	MILLISECOND = 1000000
};

static struct dataplane *dp;
static struct frame frames[2];

static int open_dataplane(void **state)
{
	struct error err;

	frame_build(&frames[0], FRAME_SPEC(.source = "0.0.0.0", .destination = "192.0.2.10",
					   .destination_port = 80, .tcp_flags = FRAME_SYN));
	frame_build(&frames[1], FRAME_SPEC(.source = "::", .destination = "2001:db8::10",
					   .destination_port = 80, .tcp_flags = FRAME_SYN));
	return dataplane_open(&(struct dataplane_options){ .manual_clock = true }, &dp, &err) &&
	       !bpf_require_privilege(&err);
}

static int close_dataplane(void **state)
{
	dataplane_close(dp);
	dp = NULL;
	return 0;
}

static void serve(const char *top, const char *keys)
{
	struct config *config;
	struct error err;
	char *yaml;

	if (bpf_require_privilege(&err))
		skip();
	assert_true(asprintf(&yaml,
			     "%s\nservices: [{name: web, address: [192.0.2.10, '2001:db8::10'], "
			     "port: 80, table_size: 101, backends: [10.0.2.21], %s}]",
			     top, keys) > 0);
	if (config_parse("test", yaml, strlen(yaml), &config, &err) ||
	    dataplane_apply(dp, &(struct dataplane_desired){ .config = config }, &err))
		fail_msg("%s", err.text);
	config_free(config);
	free(yaml);
}

static bool gets_through(const struct address *client, uint16_t port)
{
	bool ipv6 = client->family == AF_INET6;
	struct dataplane_run run = { frames[ipv6].bytes, frames[ipv6].size };
	struct error err;

	memcpy(frames[ipv6].bytes + (ipv6 ? 22 : 26), client->bytes, address_size(client));
	memcpy(frames[ipv6].bytes + (ipv6 ? 54 : 34), &port, sizeof(port));
	assert_int_equal(dataplane_run(dp, &run, NULL, &err), 0);
	assert_true(run.action == XDP_TX || run.action == XDP_DROP);
	return run.action == XDP_TX;
}

struct list {
	struct prefix items[MOST_PREFIXES];
	size_t count;
};

static bool bit_of(const struct address *address, unsigned int bit)
{
	return address->bytes[bit / 8] & 0x80 >> bit % 8;
}

static bool naively_holds(const struct list *list, const struct address *address)
{
	for (const struct prefix *p = list->items; p < list->items + list->count; p++) {
		unsigned int bit = 0;

		while (bit < p->length && bit_of(address, bit) == bit_of(&p->address, bit))
			bit++;
		if (p->address.family == address->family && bit == p->length)
			return true;
	}
	return false;
}

/* Shares its first `kept` bits with `near`. The rest are all 0, all 1, or random. */
static struct address neighbour_of(struct address near, unsigned int kept)
{
	long kind = random() % 4;

	for (unsigned int bit = kept; bit < 8 * address_size(&near); bit++)
		if (bit_of(&near, bit) != (kind < 2 ? kind : random() % 2))
			near.bytes[bit / 8] ^= 0x80 >> bit % 8;
	return near;
}

/* Lists are spread over all addresses, or lie in clusters of any width. */
static char *draw_list(struct list *list, const struct address centres[2], const char *key)
{
	unsigned int shared = random() % 3 ? random() % 100 : 0;
	size_t size;
	char *text;
	FILE *yaml = open_memstream(&text, &size);

	list->count = 1 + random() % (random() % 2 ? 4 : MOST_PREFIXES);
	fprintf(yaml, "%s: [", key);
	for (struct prefix *p = list->items; p < list->items + list->count; p++) {
		const struct address *centre = &centres[random() % 2];
		unsigned int bits = 8 * address_size(centre), kept = bits * shared / 100;

		do
			p->address = neighbour_of(*centre, kept);
		while (!memcmp(p->address.bytes, "\0\0\0\0\0\0\0\0\0\0\xff\xff", 12));
		p->length = bits - random() % (1 + random() % (bits - kept));
		fprintf(yaml, "'%s/%u', ", ADDRESS_TEXT(&p->address), p->length);
	}
	fputs("]", yaml);
	fclose(yaml);
	return text;
}

static void the_matcher_agrees_with_a_naive_one(void **state)
{
	static struct list allowed, denied;
	unsigned int outcomes[2] = { 0 };

	for (unsigned int seed = 1; seed <= 40; seed++) {
		struct address centres[2];
		char *allow, *deny;

		srandom(seed);
		centres[0] = neighbour_of((struct address){ AF_INET }, 0);
		centres[1] = neighbour_of((struct address){ AF_INET6 }, 0);
		allow = draw_list(&allowed, centres, "allow");
		deny = draw_list(&denied, centres, "deny");
		serve(seed % 2 ? allow : deny, seed % 2 ? deny : allow);
		for (int i = 0; i < 400; i++) {
			const struct list *list = i % 2 ? &allowed : &denied;
			const struct prefix *p = &list->items[random() % list->count];
			struct address client =
				neighbour_of(p->address, p->length - (p->length && random() % 2));
			bool expected = naively_holds(&allowed, &client) &&
					!naively_holds(&denied, &client);

			if (gets_through(&client, 1) != expected)
				fail_msg("seed %u: %s", seed, ADDRESS_TEXT(&client));
			outcomes[expected]++;
		}
		free(deny);
		free(allow);
	}
	assert_in_range(outcomes[true], 2000, 14000);
}

static struct address client_at(uint32_t number)
{
	return address_from_bytes(AF_INET, &number);
}

/* At so low a limit no source of the flood is forgotten by itself, so in these 1.2 s the table is
 * filled more than twice. */
static void a_flood_neither_frees_the_greedy_nor_stops_the_modest(void **state)
{
	const unsigned int steps = 60, greedy_clients = 100, modest_in_a_step = 200;
	unsigned int greedy = 0, modest_lost = 0, flooded = 1 << 24;

	serve("", "rate_limit: {new_flows: 1, burst: 1}");
	for (unsigned int step = 0; step < steps; step++) {
		dataplane_set_time(dp, (uint64_t)step * 20 * MILLISECOND);
		for (unsigned int i = 0; i < 40000; i++) {
			struct address source = client_at(flooded++);

			gets_through(&source, 1);
		}
		for (unsigned int i = 0; i < greedy_clients; i++) {
			struct address source = client_at(1 + i);

			greedy += gets_through(&source, step);
		}
		for (unsigned int i = 0; i < modest_in_a_step; i++) {
			struct address source = client_at(1000 + step % 55 * modest_in_a_step + i);

			modest_lost += !gets_through(&source, step);
		}
	}
	assert_in_range(greedy, 2 * greedy_clients - 4, 2 * greedy_clients + 4);
	assert_in_range(modest_lost, 0, steps * modest_in_a_step / 1000 - 1);
}

#define CASE(test) cmocka_unit_test_setup_teardown(test, open_dataplane, close_dataplane)

int main(void)
{
	const struct CMUnitTest cases[] = {
		CASE(the_matcher_agrees_with_a_naive_one),
		CASE(a_flood_neither_frees_the_greedy_nor_stops_the_modest),
	};

	return cmocka_run_group_tests(cases, NULL, NULL);
}
