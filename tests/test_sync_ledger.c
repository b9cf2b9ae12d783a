/* The later runtime change wins, on peers whose clocks have nothing in common. */
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdlib.h>

#include <cmocka.h>

#include "sync/ledger.h"

enum {
	PEERS = 4,
	KEYS = 3,
	REMOVED = 0
};

static const char *const keys[KEYS] = { "a", "b", "c" };

struct node {
	struct ledger *ledger;
	json_t *state;
	struct ledger_time origin;
};

static struct node nodes[PEERS];
static int64_t elapsed;

static struct ledger_time now(const struct node *node)
{
	return (struct ledger_time){ node->origin.steady + elapsed, node->origin.wall + elapsed };
}

static int set_up(void **state)
{
	(void)state;
	for (int64_t i = 0; i < PEERS; i++) {
		nodes[i] = (struct node){ .state = json_object(),
					  .origin = { i * 777777, 1700000000000 - i * 86400000 } };
		nodes[i].ledger = ledger_new(NULL, nodes[i].state, now(&nodes[i]));
	}
	return 0;
}

static int tear_down(void **state)
{
	(void)state;
	for (size_t i = 0; i < PEERS; i++) {
		ledger_free(nodes[i].ledger);
		json_decref(nodes[i].state);
	}
	return 0;
}

static void edit(struct node *node, json_t *edits)
{
	json_t *next = json_copy(node->state), *value;
	const char *key;

	json_object_foreach(edits, key, value)
		if (json_is_null(value))
			json_object_del(next, key);
		else
			json_object_set(next, key, value);
	json_decref(node->state);
	json_decref(edits);
	node->state = next;
}

/* Takes `value`. */
static void change_to(struct node *node, const char *key, json_t *value)
{
	json_t *news = json_object();

	elapsed += 10;
	edit(node, json_pack("{s:o}", key, value));
	ledger_observe(node->ledger, node->state, news, now(node));
	json_decref(news);
}

static void change(struct node *node, const char *key, int value)
{
	change_to(node, key, value == REMOVED ? json_null() : json_integer(value));
}

static int value_at(const struct node *node, const char *key)
{
	return (int)json_integer_value(json_object_get(node->state, key));
}

static json_t *send_all(const struct node *node)
{
	json_t *all = json_object(), *entries;

	ledger_keys(node->ledger, all);
	entries = ledger_export(node->ledger, all, SIZE_MAX, now(node));
	json_decref(all);
	return entries;
}

static void receive(struct node *node, json_t *entries)
{
	json_t *news = json_object(), *edits = json_object();

	assert_true(ledger_is_export(entries));
	ledger_merge(node->ledger, entries, news, edits, now(node));
	edit(node, edits);
	ledger_accept(node->ledger, node->state);
	json_decref(news);
	json_decref(entries);
}

static void exchange_all(void)
{
	for (int round = 0; round < 3; round++)
		for (size_t i = 0; i < (size_t)PEERS * PEERS; i++)
			receive(&nodes[i / PEERS], send_all(&nodes[i % PEERS]));
}

static void restart(struct node *node)
{
	json_t *saved = ledger_save(node->ledger, now(node));

	ledger_free(node->ledger);
	node->origin.steady += 12345;
	node->ledger = ledger_new(saved, node->state, now(node));
	json_decref(saved);
}

static void the_last_change_holds_whatever_came_between(void **state)
{
	int last[KEYS] = { 0 };
	unsigned seed = 1;

	(void)state;
	for (int step = 1; step <= 5000; step++) {
		struct node *node = &nodes[rand_r(&seed) % PEERS];
		int key = rand_r(&seed) % KEYS, choice = rand_r(&seed) % 10;

		if (choice < 4) {
			last[key] = choice || !value_at(node, keys[key]) ? step : REMOVED;
			change(node, keys[key], last[key]);
		} else if (choice < 9) {
			receive(node, send_all(&nodes[rand_r(&seed) % PEERS]));
		} else {
			restart(node);
		}
		if (step % 25)
			continue;
		exchange_all();
		for (size_t i = 0; i < (size_t)PEERS * KEYS; i++)
			assert_int_equal(value_at(&nodes[i / KEYS], keys[i % KEYS]),
					 last[i % KEYS]);
	}
}

static void a_slow_echo_does_not_undo_the_next_change(void **state)
{
	json_t *slow;

	(void)state;
	change(&nodes[0], "a", 1);
	slow = send_all(&nodes[0]);
	change(&nodes[0], "a", 2);
	elapsed += 5000;
	receive(&nodes[1], slow);
	receive(&nodes[0], send_all(&nodes[1]));
	assert_int_equal(value_at(&nodes[0], "a"), 2);
}

static void changes_that_cross_on_the_way_end_in_one_value(void **state)
{
	json_t *crossing[2];

	(void)state;
	for (int i = 0; i < 2; i++)
		change(&nodes[i], "a", i + 1);
	for (int round = 0; round < 2; round++) {
		for (int i = 0; i < 2; i++)
			crossing[i] = send_all(&nodes[i]);
		elapsed += 500;
		for (int i = 0; i < 2; i++)
			receive(&nodes[i], crossing[1 - i]);
	}
	assert_int_equal(value_at(&nodes[0], "a"), value_at(&nodes[1], "a"));
}

static void a_lost_state_comes_back_and_removes_nothing(void **state)
{
	(void)state;
	change(&nodes[0], "a", 1);
	exchange_all();
	edit(&nodes[0], json_pack("{s:n}", "a"));
	restart(&nodes[0]);
	exchange_all();
	for (size_t i = 0; i < PEERS; i++)
		assert_int_equal(value_at(&nodes[i], "a"), 1);
}

static void a_deadline_travels_as_the_time_left(void **state)
{
	double until = (double)now(&nodes[0]).wall / 1000 + 60;

	(void)state;
	change_to(&nodes[0], "a", json_pack("{s:f}", "until", until));
	receive(&nodes[1], send_all(&nodes[0]));
	until = json_number_value(json_object_get(json_object_get(nodes[1].state, "a"), "until"));
	assert_in_range((int64_t)(until * 1000) - now(&nodes[1]).wall, 59980, 60000);
	elapsed += 61000;
	receive(&nodes[2], send_all(&nodes[0]));
	assert_null(json_object_get(nodes[2].state, "a"));
}

static void pruning_forgets_only_old_removals(void **state)
{
	json_t *entries;

	(void)state;
	for (size_t i = 0; i < KEYS; i++)
		change(&nodes[0], keys[i], 1);
	change(&nodes[0], "a", REMOVED);
	elapsed += 2000;
	change(&nodes[0], "b", REMOVED);
	ledger_prune(nodes[0].ledger, 1000, now(&nodes[0]));
	entries = send_all(&nodes[0]);
	assert_int_equal(json_object_size(entries), 2);
	assert_null(json_object_get(entries, "a"));
	json_decref(entries);
}

#define TEST(name) cmocka_unit_test_setup_teardown(name, set_up, tear_down)

int main(void)
{
	const struct CMUnitTest tests[] = {
		TEST(the_last_change_holds_whatever_came_between),
		TEST(a_slow_echo_does_not_undo_the_next_change),
		TEST(changes_that_cross_on_the_way_end_in_one_value),
		TEST(a_lost_state_comes_back_and_removes_nothing),
		TEST(a_deadline_travels_as_the_time_left),
		TEST(pruning_forgets_only_old_removals),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
