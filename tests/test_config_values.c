/* The spellings of single values, and their form in messages. */
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdlib.h>
#include <string.h>

#include <cmocka.h>

#include "config/scalar.h"
#include "lib/text.h"

#define COUNT(rows) (sizeof(rows) / sizeof(*(rows)))
#define REFUSED INT64_MIN

struct row {
	const char *text;
	int64_t value;
};

static void check_rows(bool (*parse)(const char *text, int64_t *out), const struct row *rows,
		       size_t count)
{
	for (size_t i = 0; i < count; i++) {
		int64_t value;

		if ((parse(rows[i].text, &value) ? value : REFUSED) != rows[i].value)
			fail_msg("\"%s\" is misread", rows[i].text);
	}
}

static void numbers_are_decimal_and_never_guessed(void **state)
{
	static const struct row rows[] = {
		{ "80", 80 },       { "+80", 80 },       { "-3", -3 },         { "010", 10 },
		{ "1_000", 1000 },  { "80.0", 80 },      { "1.000", REFUSED }, { "1,000", REFUSED },
		{ "1.5", REFUSED }, { "0x50", REFUSED }, { "1e3", REFUSED },   { "", REFUSED },
		{ "1_", REFUSED },
	};
	int64_t huge;

	(void)state;
	check_rows(scalar_number, rows, COUNT(rows));
	assert_true(scalar_number("18446744073709551696", &huge) && huge > UINT32_MAX);
}

static void durations_need_a_unit(void **state)
{
	static const struct row rows[] = {
		{ "200ms", 200 },     { "1.5s", 1500 },    { "15 MIN", 900000 },
		{ "1h30m", 5400000 }, { "7d", 604800000 }, { "0", 0 },
		{ "5", REFUSED },     { "1,5s", REFUSED }, { "0.5ms", REFUSED },
		{ "-1s", REFUSED },   { "1m30", REFUSED }, { "s", REFUSED },
	};

	(void)state;
	check_rows(scalar_duration, rows, COUNT(rows));
}

static void written_durations_read_back(void **state)
{
	static const uint32_t units[] = { 1, 1000, 60000, 3600000 };
	unsigned seed = 1;

	(void)state;
	for (int round = 0; round < 2000; round++) {
		uint32_t value = rand_r(&seed) % 1000 * units[round % COUNT(units)];
		int64_t again;

		assert_true(scalar_duration(DURATION_TEXT(value), &again));
		assert_int_equal(again, value);
	}
}

static void every_spelling_gives_one_address(void **state)
{
	static const char *const same[] = { "2001:DB8::A", "2001:0db8:0:0:0:0:0:000a",
					    "[2001:db8::a]", "2001:db8::a/128",
					    "2001:db8::0.0.0.10" };
	static const char *const wrong[] = { "",           "10.1",         "10.0.0.01",
					     "10.0.0.256", "10.0.0.1/24",  "10.0.0.1/128",
					     "10.0.0.1/",  "fe80::1%eth0", "1::2::3" };
	struct address address;

	(void)state;
	for (size_t i = 0; i < COUNT(same); i++) {
		assert_int_equal(address_parse(same[i], &address), 0);
		assert_string_equal(ADDRESS_TEXT(&address), "2001:db8::a");
	}
	for (size_t i = 0; i < COUNT(wrong); i++)
		assert_true(address_parse(wrong[i], &address) < 0);
}

static void prefixes_and_endpoints_are_split(void **state)
{
	struct prefix prefix;
	uint16_t port;

	(void)state;
	assert_int_equal(address_parse_prefix("10.0.255.9/17", &prefix), 0);
	assert_string_equal(ADDRESS_TEXT(&prefix.address), "10.0.128.0");
	assert_int_equal(address_parse_endpoint("[::1]:80", &prefix.address, &port), 0);
	assert_int_equal(port, 80);
	assert_true(address_parse_endpoint("2001:db8::1:80", &prefix.address, &port) < 0);
	assert_true(address_parse_endpoint("10.0.0.1:65536", &prefix.address, &port) < 0);
}

static void quoted_text_shows_what_cannot_be_seen(void **state)
{
	(void)state;
	assert_string_equal(QUOTED("a\tb\n\033é\xc2\xa0\xe2\x80\x8b"),
			    "\"a\\tb\\n\\u001bé\\u00a0\\u200b\"");
	assert_string_equal(QUOTED("caf\xe9"), "\"caf" TEXT_UNREADABLE "\"");
}

static void long_text_is_cut_between_characters(void **state)
{
	for (size_t lead = 0; lead < 4; lead++) {
		char text[1000] = "", *to = (char *)memset(text, 'a', lead) + lead;
		const char *quoted;

		(void)state;
		while (to < text + 900)
			to = stpcpy(to, "😀");
		quoted = QUOTED(text);
		assert_string_equal(quoted + strlen(quoted) - strlen("😀...\""), "😀...\"");
	}
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(numbers_are_decimal_and_never_guessed),
		cmocka_unit_test(durations_need_a_unit),
		cmocka_unit_test(written_durations_read_back),
		cmocka_unit_test(every_spelling_gives_one_address),
		cmocka_unit_test(prefixes_and_endpoints_are_split),
		cmocka_unit_test(quoted_text_shows_what_cannot_be_seen),
		cmocka_unit_test(long_text_is_cut_between_characters),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
