/* What holds for every table, tried on seeded random memberships of every algorithm. */
#include <errno.h>
#include <setjmp.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include <cmocka.h>

#include "ring/circle.h"
#include "ring/movement.h"

enum {
	MOST_MEMBERS = 300,
	MOST_SLOTS = 1100,
	DEFAULT_SIZE = 65537,
	CASES = 300
};

struct example {
	struct ring_options options;
	size_t count;
	struct ring_member members[MOST_MEMBERS];
	char identities[MOST_MEMBERS][16];
	bool usable[MOST_MEMBERS];
	struct ring *ring;
	uint16_t table[MOST_SLOTS]; /* with only the usable members */
};

static uint32_t below(uint32_t limit)
{
	return lrand48() % limit;
}

static struct ring *build(const struct ring_options *options, const struct ring_member *members,
			  size_t count)
{
	struct ring *ring;

	assert_int_equal(ring_new(options, members, count, &ring), 0);
	return ring;
}

static void make_example(struct example *e, unsigned seed)
{
	static const uint16_t heaviest[] = { 1, 1, 5, 200 };
	uint16_t spread;

	srand48(seed);
	spread = heaviest[below(4)];
	e->count = 1 + below(below(4) ? 8 : 70);
	e->options = (struct ring_options){ seed % RING_ALGORITHM_COUNT,
					    e->count + below(below(4) ? 1000 : 8),
					    below(2) ? 0 : 1 + below(below(2) ? 8 : 100) };
	if (e->options.algorithm == RING_MAGLEV)
		e->options.size = ring_next_prime(e->options.size);
	for (size_t i = 0; i < e->count; i++) {
		snprintf(e->identities[i], sizeof(e->identities[i]), "%u-%u", below(1000),
			 (uint16_t)i);
		e->members[i].identity = e->identities[i];
		e->members[i].weight = i && !below(8) ? 0 : 1 + below(spread);
		e->usable[i] = below(3);
	}
	e->ring = build(&e->options, e->members, e->count);
	assert_int_equal(ring_table(e->ring, e->usable, e->table), 0);
}

struct property {
	void (*check)(struct example *e);
};

static void for_all_examples(void **state)
{
	const struct property *property = *state;
	static struct example example;

	for (unsigned seed = 0; seed < CASES; seed++) {
		make_example(&example, seed);
		property->check(&example);
		ring_free(example.ring);
	}
}

#define PROPERTY(check)                                                                            \
	{                                                                                          \
#check, for_all_examples, .initial_state = &(struct property)                      \
		{                                                                                  \
			check                                                                      \
		}                                                                                  \
	}

/* The two must give every slot to the same identity, with all up and with `e`'s members down. */
static void expect_same_tables(const struct example *e, const struct ring_member *members,
			       const bool *usable, size_t count)
{
	struct ring *ring = build(&e->options, members, count);
	uint16_t table[MOST_SLOTS];

	assert_int_equal(ring_table(ring, usable, table), 0);
	for (uint32_t slot = 0; slot < e->options.size; slot++) {
		assert_ptr_equal(members[ring_home(ring)[slot]].identity,
				 e->members[ring_home(e->ring)[slot]].identity);
		assert_ptr_equal(table[slot] == RING_NOBODY ? NULL : members[table[slot]].identity,
				 e->table[slot] == RING_NOBODY ? NULL
							       : e->identities[e->table[slot]]);
	}
	ring_free(ring);
}

static void order_of_members_is_irrelevant(struct example *e)
{
	struct ring_member members[MOST_MEMBERS] = { 0 };
	bool usable[MOST_MEMBERS] = { 0 };

	if (e->options.algorithm == RING_JUMP || e->options.algorithm == RING_MODULO)
		return;
	for (size_t i = 0; i < e->count; i++) {
		size_t other = below(i + 1);

		members[i] = members[other];
		usable[i] = usable[other];
		members[other] = e->members[i];
		usable[other] = e->usable[i];
	}
	expect_same_tables(e, members, usable, e->count);
}

static void only_ratios_of_weights_matter(struct example *e)
{
	struct ring_member members[MOST_MEMBERS];
	uint16_t factor = 2 + below(300);

	for (size_t i = 0; i < e->count; i++)
		members[i] =
			(struct ring_member){ e->identities[i], e->members[i].weight * factor };
	expect_same_tables(e, members, e->usable, e->count);
}

static void weight_zero_is_as_good_as_absent(struct example *e)
{
	struct ring_member members[MOST_MEMBERS];
	bool usable[MOST_MEMBERS];
	size_t count = 0;

	for (size_t i = 0; i < e->count; i++) {
		members[count] = e->members[i];
		usable[count] = e->usable[i];
		count += e->members[i].weight > 0;
	}
	expect_same_tables(e, members, usable, count);
}

static void quotas_hold_to_the_slot(struct example *e)
{
	uint32_t slots[MOST_MEMBERS];
	int64_t total = 0;

	if (e->options.algorithm != RING_BALANCED && e->options.algorithm != RING_MAGLEV)
		return;
	ring_count_slots(ring_home(e->ring), e->options.size, slots, e->count);
	for (size_t i = 0; i < e->count; i++)
		total += e->members[i].weight;
	for (size_t i = 0; i < e->count; i++)
		assert_true(llabs(slots[i] * total -
				  (int64_t)e->options.size * e->members[i].weight) < total);
}

/* A slot changes hands only from a member that fails or to one that recovers. */
static void a_change_of_state_moves_no_other_slot(struct example *e)
{
	uint16_t next[MOST_SLOTS];

	for (int event = 0; event < 6; event++) {
		size_t member = below(e->count);

		e->usable[member] = !e->usable[member];
		assert_int_equal(ring_table(e->ring, e->usable, next), 0);
		for (uint32_t slot = 0; slot < e->options.size; slot++) {
			if (next[slot] != e->table[slot])
				assert_int_equal(e->usable[member] ? next[slot] : e->table[slot],
						 member);
			assert_true(next[slot] == RING_NOBODY || e->usable[next[slot]]);
			e->table[slot] = next[slot];
		}
	}
}

/* Tables are filled in bulk and lists slot by slot, by different code. */
static void a_slot_goes_to_the_first_usable_on_its_list(struct example *e)
{
	for (uint32_t slot = 0; slot < e->options.size; slot++) {
		uint16_t first = RING_NOBODY;

		ring_preference(e->ring, slot, e->usable, &first, 1);
		assert_int_equal(e->table[slot], first);
	}
}

static void expect_order_of_takeover(const struct ring *ring, const struct ring_member *members,
				     size_t count, uint32_t slot)
{
	uint16_t list[MOST_MEMBERS], first;
	size_t length = ring_preference(ring, slot, NULL, list, MOST_MEMBERS);
	bool usable[MOST_MEMBERS];

	memset(usable, true, sizeof(usable));
	for (size_t i = 0; i < length; i++) {
		assert_int_equal(ring_preference(ring, slot, usable, &first, 1), 1);
		assert_int_equal(first, list[i]);
		usable[first] = false;
	}
	for (size_t i = 0; i < count; i++)
		assert_int_equal(usable[i], !members[i].weight);
}

static void a_list_names_each_member_once_in_order_of_takeover(struct example *e)
{
	for (int i = 0; i < 3; i++)
		expect_order_of_takeover(e->ring, e->members, e->count, below(e->options.size));
}

static void a_list_may_be_longer_than_one_pass(void **state)
{
	static struct example e;

	(void)state;
	for (unsigned i = 0; i < MOST_MEMBERS; i++) {
		snprintf(e.identities[i], sizeof(e.identities[i]), "%u", i);
		e.members[i] = (struct ring_member){ e.identities[i], 1 + i % 3 };
	}
	for (int algorithm = 0; algorithm < RING_ALGORITHM_COUNT; algorithm++) {
		e.ring =
			build(&(struct ring_options){ algorithm, 307, 0 }, e.members, MOST_MEMBERS);
		expect_order_of_takeover(e.ring, e.members, MOST_MEMBERS, 17);
		ring_free(e.ring);
	}
}

static void without_weight_nobody_gets_a_slot(struct example *e)
{
	for (size_t i = 0; i < e->count; i++)
		e->members[i].weight = 0;
	ring_free(e->ring);
	e->ring = build(&e->options, e->members, below(2) ? e->count : 0);
	assert_int_equal(ring_table(e->ring, NULL, e->table), 0);
	for (uint32_t slot = 0; slot < e->options.size; slot++)
		assert_int_equal(e->table[slot], RING_NOBODY);
	assert_int_equal(ring_preference(e->ring, 0, NULL, e->table, 1), 0);
}

static void two_members_share_the_default_table_by_weight(void **state)
{
	static const struct {
		uint16_t weights[2];
		uint32_t slots[2];
	} rows[] = { { { 1, 10 }, { 5958, 59579 } },
		     { { 100, 1000 }, { 5958, 59579 } },
		     { { 1, 65535 }, { 1, 65536 } },
		     { { 65534, 65535 }, { 32768, 32769 } },
		     { { 0, 7 }, { 0, 65537 } } };

	(void)state;
	for (size_t i = 0; i < sizeof(rows) / sizeof(*rows); i++) {
		struct ring_member members[] = { { "a", rows[i].weights[0] },
						 { "b", rows[i].weights[1] } };
		struct ring *ring =
			build(&(struct ring_options){ RING_BALANCED, DEFAULT_SIZE, 0 }, members, 2);
		uint32_t slots[2];

		ring_count_slots(ring_home(ring), DEFAULT_SIZE, slots, 2);
		assert_memory_equal(slots, rows[i].slots, sizeof(slots));
		ring_free(ring);
	}
}

static void vnodes_visit_every_position_once(void **state)
{
	static const uint32_t sizes[] = { 1, 2, 5, 64, 65, DEFAULT_SIZE, RING_MAX_SIZE };

	(void)state;
	for (size_t i = 0; i < sizeof(sizes) / sizeof(*sizes); i++) {
		struct circle circle = circle_make(sizes[i], 0);
		uint32_t positions[LANES], distinct = 0;
		uint8_t *seen = test_calloc(circle.length, sizeof(*seen));

		for (uint32_t vnode = 0; vnode < circle.length; vnode++) {
			uint32_t *position = &positions[vnode % LANES];

			if (vnode % LANES == 0)
				circle_positions(&circle, 0x0123456789abcdef * i, vnode, positions);
			distinct += *position < circle.length && !seen[*position]++;
		}
		assert_true(circle.length >= sizes[i]);
		assert_int_equal(distinct, circle.length);
		test_free(seen);
	}
}

/* Equal weights skip the logarithm, which is sound only if it keeps the order of steps. */
static void the_logarithm_rises_strictly(void **state)
{
	(void)state;
	for (uint32_t x = 1; x < 1 << 22; x++)
		if (fixed_log2(x) >= fixed_log2(x + 1))
			fail_msg("not at %u", x);
}

static void limits_are_refused_just_past_their_edge(void **state)
{
	static const struct {
		struct ring_options options;
		size_t count;
		int status;
	} rows[] = {
		{ { RING_BALANCED, 0, 0 }, 1, -EINVAL },
		{ { RING_BALANCED, RING_MAX_SIZE, 0 }, RING_MAX_MEMBERS, 0 },
		{ { RING_BALANCED, RING_MAX_SIZE + 1, 0 }, 1, -EINVAL },
		{ { RING_BALANCED, DEFAULT_SIZE, 0 }, RING_MAX_MEMBERS + 1, -EINVAL },
		{ { RING_BALANCED, 65536, 1 }, 1024, 0 },
		{ { RING_BALANCED, 65536, 1 }, 1025, -E2BIG },
		{ { RING_PLAIN, DEFAULT_SIZE, 4096 }, 1024, 0 },
		{ { RING_PLAIN, DEFAULT_SIZE, 4096 }, 1025, -E2BIG },
		{ { RING_RENDEZVOUS, 1000000, 0 }, 1000, 0 },
		{ { RING_RENDEZVOUS, 1000000, 0 }, 1001, -E2BIG },
		{ { RING_MAGLEV, 65536, 0 }, 1, -EINVAL },
		{ { RING_MAGLEV, 1, 0 }, 1, -EINVAL },
		{ { RING_ALGORITHM_COUNT, 7, 0 }, 1, -EINVAL },
	};

	(void)state;
	for (size_t i = 0; i < sizeof(rows) / sizeof(*rows); i++)
		assert_int_equal(ring_check(&rows[i].options, rows[i].count), rows[i].status);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		PROPERTY(order_of_members_is_irrelevant),
		PROPERTY(only_ratios_of_weights_matter),
		PROPERTY(weight_zero_is_as_good_as_absent),
		PROPERTY(without_weight_nobody_gets_a_slot),
		PROPERTY(quotas_hold_to_the_slot),
		PROPERTY(a_change_of_state_moves_no_other_slot),
		PROPERTY(a_slot_goes_to_the_first_usable_on_its_list),
		PROPERTY(a_list_names_each_member_once_in_order_of_takeover),
		cmocka_unit_test(a_list_may_be_longer_than_one_pass),
		cmocka_unit_test(two_members_share_the_default_table_by_weight),
		cmocka_unit_test(vnodes_visit_every_position_once),
		cmocka_unit_test(the_logarithm_rises_strictly),
		cmocka_unit_test(limits_are_refused_just_past_their_edge),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
