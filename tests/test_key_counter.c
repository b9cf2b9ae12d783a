/* Counting keys once there are more than fit. tests/cli/test_lookup.py covers exact counts. */
#include <setjmp.h>
#include <stdarg.h>
#include <string.h>

#include <cmocka.h>

#include "plan/keys/key_counter.h"

/* Every 100th key is 1, every 1000th is 2, and all others come once. */
static void expect_frequent_keys_to_survive(uint32_t keys, size_t size)
{
	struct key_counter *counter = key_counter_new();
	struct counted_key top[3];
	uint32_t key[1024] = { 0 };
	uint64_t error;

	assert_non_null(counter);
	for (uint32_t n = 0; n < keys; n++) {
		key[0] = n % 100 == 99 ? 1 : n % 1000 == 500 ? 2 : n + 3;
		key_counter_add(counter, (const char *)key, size);
	}
	error = key_counter_error(counter);
	assert_in_range(error, 1, 3);
	assert_int_equal(key_counter_top(counter, top, 3), 3);
	for (uint32_t i = 0, truth = keys / 100; i < 2; i++, truth /= 10) {
		key[0] = i + 1;
		assert_int_equal(top[i].size, size);
		assert_memory_equal(top[i].key, key, size);
		assert_in_range(top[i].count, truth - error, truth);
	}
	assert_int_equal(top[2].count, 1);
	key_counter_free(counter);
}

static void frequent_keys_survive_too_many_others(void **state)
{
	(void)state;
	expect_frequent_keys_to_survive(1100000, 4);
}

static void frequent_keys_survive_too_much_text(void **state)
{
	(void)state;
	expect_frequent_keys_to_survive(20000, 4096);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(frequent_keys_survive_too_many_others),
		cmocka_unit_test(frequent_keys_survive_too_much_text),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
