/* List files, the prefix lists that they become, and configurations that share them. */
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include <cmocka.h>

#include "config/config.h"
#include "config/list_file.h"
#include "lib/text.h"

#define SERVICE(name, more)                                                                        \
	"{name: s" #name ", address: 192.0.2.10, port: " #name ", backends: [], " more "}"

static struct prefix_list *read_bytes(const char *bytes, struct error *err)
{
	struct prefix_list *list = NULL;
	char *text;

	assert_int_equal(text_decode("list", bytes, strlen(bytes), &text, err), 0);
	list_file_parse("list", text, &list, err);
	free(text);
	return list;
}

static void lines_give_their_prefixes(void **state)
{
	static const char *const rows[][2] = {
		{ "", "" },
		{ "\xef\xbb\xbf# caf\xe9\r\n\r\n  192.0.2.7 \r\n", "192.0.2.7/32 " },
		{ "192.0.2.77/24\n2001:DB8::1/32", "192.0.2.0/24 2001:db8::/32 " },
		{ "10.1.0.0/16\n10.0.0.0/8\n10.0.0.0/8\n10.0.0.1", "10.0.0.0/8 " },
		{ "::/0\n0.0.0.0/0\n::1", "0.0.0.0/0 ::/0 " },
		{ "::ffff:192.0.2.7\n::ffff:10.0.0.0/104", "10.0.0.0/8 192.0.2.7/32 " },
		{ "192.0.2.0/255.255.255.128\n10.0.0.0 255.0.0.0", "10.0.0.0/8 192.0.2.0/25 " },
		{ "; Last-Modified\n192.0.2.0/24 ; SBL1\n10.0.0.1// a\n10.0.0.2#b",
		  "10.0.0.1/32 10.0.0.2/32 192.0.2.0/24 " },
		{ "192.0.2.7\t9\n192.0.2.8 3\n\"192.0.2.9\",\"a, b\"\n192.0.2.10,",
		  "192.0.2.7/32 192.0.2.8/32 192.0.2.9/32 192.0.2.10/32 " },
		{ "192.0.2.7\xc2\xa0# pasted", "192.0.2.7/32 " },
		{ "192.0.2.3-192.0.2.8", "192.0.2.3/32 192.0.2.4/30 192.0.2.8/32 " },
		{ "0.0.0.0 - 255.255.255.255", "0.0.0.0/0 " },
		{ "2001:db8::-2001:db8::1:ffff", "2001:db8::/111 " },
		{ "Bad, Inc: a-b:192.0.2.0-192.0.2.255", "192.0.2.0/24 " },
		{ "010.000.020.000 - 010.000.020.255 , 000 , Name", "10.0.20.0/24 " },
		{ "Start\tEnd\tNetmask\n192.0.2.0\t192.0.2.255\t24\t311\tA NAME\tUS",
		  "192.0.2.0/24 " },
		{ "{\"cidr\":\"192.0.2.0/24\",\"rir\":\"x\"}\n{\"type\":\"metadata\"}",
		  "192.0.2.0/24 " },
		{ "create s hash:net family inet\nadd s 192.0.2.0/24 timeout 5", "192.0.2.0/24 " },
	};
	struct error err;

	(void)state;
	for (size_t i = 0; i < sizeof(rows) / sizeof(*rows); i++) {
		struct prefix_list *list = read_bytes(rows[i][0], &err);
		char text[256] = "", *to = text;

		if (!list)
			fail_msg("%s", err.text);
		for (size_t n = 0; list && n < list->count; n++)
			to += sprintf(to, "%s ", PREFIX_TEXT(&list->items[n]));
		assert_string_equal(text, rows[i][1]);
		prefix_list_release(list);
	}
}

static void bad_and_doubtful_lines_are_named(void **state)
{
	static const char *const rows[][2] = {
		{ "192.0.2", "is not an address" },
		{ "192.0.2.0/33", "is not an address" },
		{ "192.0.2.0/", "is not an address" },
		{ "192.0.2.010", "is not an address" },
		{ "192.0.2.7:80", "is not an address" },
		{ "192.0.2.*", "is not an address" },
		{ "192.0.2.0/255.0.255.0", "is not an address" },
		{ "<html>", "is not an address" },
		{ "0.0.0.0 ads.example.org", "has more than an address" },
		{ "192.0.2.1 192.0.2.2", "second address" },
		{ "192.0.2.0,192.0.2.255,US", "second address" },
		{ "192.0.2.0 /24", "length apart" },
		{ "192.0.2.0 24", "length apart" },
		{ "192.0.2.1-9", "is not a range" },
		{ "192.0.2.1-::1", "is not a range" },
		{ "192.0.2.9-192.0.2.1", "backwards" },
		{ "{\"ip\": \"192.0.2.1\"}", "\"cidr\"" },
		{ "add s 192.0.2.0/24 nomatch", "nomatch" },
	};
	struct error err;
	char text[128];

	(void)state;
	for (size_t i = 0; i < sizeof(rows) / sizeof(*rows); i++) {
		snprintf(text, sizeof(text), "10.0.0.1\n%s\n", rows[i][0]);
		if (read_bytes(text, &err))
			fail_msg("accepted %s", rows[i][0]);
		if (strncmp(err.text, "list:2: ", 8) || !strstr(err.text, rows[i][1]))
			fail_msg("%s", err.text);
	}
}

/* Each of these ranges is 254 prefixes. */
static void list_past_the_limit_is_refused(void **state)
{
	static const char line[] = "::1-ffff:ffff:ffff:ffff:ffff:ffff:ffff:fffe\n";
	size_t lines = CONFIG_MAX_PREFIXES / 254 + 1;
	char *text = malloc(lines * sizeof(line)), *to = text;
	struct error err;

	(void)state;
	while (lines--)
		to = stpcpy(to, line);
	assert_null(read_bytes(text, &err));
	assert_non_null(strstr(err.text, "limit of 2000000"));
	free(text);
}

/* Ranges and networks within 10.0.0.0/22, against a flag for each address. */
static void list_holds_exactly_the_addresses_of_its_lines(void **state)
{
	unsigned seed = 16;
	struct error err;

	(void)state;
	for (int round = 0; round < 200; round++) {
		char text[1024], *to = text;
		bool listed[1024] = { 0 };
		struct prefix_list *list;

		for (int line = 0; line < 12; line++) {
			unsigned first = rand_r(&seed) % 900, bits = rand_r(&seed) % 8;
			unsigned last =
				line % 2 ? first + rand_r(&seed) % 100 : first | ((1U << bits) - 1);

			to += sprintf(to, "10.0.%u.%u", first >> 8, first & 255);
			to += line % 2 ? sprintf(to, "-10.0.%u.%u\n", last >> 8, last & 255)
				       : sprintf(to, "/%u\n", 32 - bits);
			first = line % 2 ? first : first >> bits << bits;
			memset(listed + first, true, last - first + 1);
		}
		list = read_bytes(text, &err);
		for (unsigned n = 0; n < sizeof(listed); n++)
			assert_int_equal(
				listed[n],
				!!prefix_list_find(
					list,
					&(struct address){ AF_INET, { 10, 0, n >> 8, n & 255 } }));
		prefix_list_release(list);
	}
}

/* Enough addresses, from few values and with many repeats, to take the sort through every byte. */
static void large_list_is_in_order_and_loses_nothing(void **state)
{
	static struct prefix prefixes[20000];
	const size_t count = sizeof(prefixes) / sizeof(*prefixes);
	struct prefix_list *list;
	unsigned seed = 17;

	(void)state;
	for (struct prefix *p = prefixes; p < prefixes + count; p++) {
		p->address.family = rand_r(&seed) % 2 ? AF_INET : AF_INET6;
		p->length = 8 * address_size(&p->address);
		for (size_t i = 0; i < address_size(&p->address); i++)
			p->address.bytes[i] = rand_r(&seed) % 8 ? 0 : 85 * (rand_r(&seed) % 4);
	}
	list = prefix_list_new(prefixes, count);
	for (size_t i = 1; i < list->count; i++)
		assert_true(address_compare(&list->items[i - 1].address, &list->items[i].address) <
			    0);
	for (size_t i = 0; i < count; i++)
		assert_non_null(prefix_list_find(list, &prefixes[i].address));
	prefix_list_release(list);
}

static void write_scratch(char *path, const char *text)
{
	int fd = mkstemp(path);

	assert_int_equal(write(fd, text, strlen(text)), strlen(text));
	close(fd);
}

static void services_and_copies_share_a_file(void **state)
{
	char list[] = "/tmp/ringlb-list-XXXXXX", path[] = "/tmp/ringlb-yaml-XXXXXX", text[1024];
	struct config *config, *copy;
	const struct config_service *s;
	struct error err;

	(void)state;
	write_scratch(list, "10.0.0.0/8\n");
	snprintf(text, sizeof(text),
		 "services: [" SERVICE(1, "deny_file: &f %s") "," SERVICE(
			 2, "deny_file: *f, allow: []") "," SERVICE(3, "deny_file: *f, deny: "
								       "192.0.2.1") "]",
		 list);
	write_scratch(path, text);
	assert_int_equal(config_load(path, &config, &err), 0);
	unlink(path);
	unlink(list);
	copy = config_combine(config, config);
	assert_ptr_equal(copy->services[0].deny.prefixes, config->services[1].deny.prefixes);
	config_free(config);
	s = copy->services;
	assert_true(!s[0].allow.prefixes && s[1].allow.prefixes && !s[1].allow.prefixes->count);
	assert_true(s[0].deny.prefixes->count == 1 && s[2].deny.prefixes->count == 2);
	assert_true(s[0].deny.prefixes->digest != s[2].deny.prefixes->digest);
	config_free(copy);
}

static void published_service_cannot_name_a_file(void **state)
{
	static const char text[] = "services: [" SERVICE(1, "allow_file: /absent") "]";
	struct config *config;
	struct error err;

	(void)state;
	assert_true(config_parse("etcd", text, strlen(text), &config, &err) < 0);
	assert_non_null(strstr(err.text, "inline lists only"));
	assert_int_equal(config_parse_printed("daemon", text, &config, &err), 0);
	assert_string_equal(config->services->allow.file, "/absent");
	config_free(config);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(lines_give_their_prefixes),
		cmocka_unit_test(bad_and_doubtful_lines_are_named),
		cmocka_unit_test(list_past_the_limit_is_refused),
		cmocka_unit_test(list_holds_exactly_the_addresses_of_its_lines),
		cmocka_unit_test(large_list_is_in_order_and_loses_nothing),
		cmocka_unit_test(services_and_copies_share_a_file),
		cmocka_unit_test(published_service_cannot_name_a_file),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
