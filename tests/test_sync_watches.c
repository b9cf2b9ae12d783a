/* What a peer's table does to our watches, for seeded random tables. */
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdlib.h>

#include <cmocka.h>

#include "sync/watches.h"

enum {
	SLOTS = 6,
	BACKENDS = 3,
	ROUNDS = 5000,
	SETTLING_MS = 1000,
};

struct table {
	struct watch_state state;
	uint16_t owners[SLOTS], bases[SLOTS];
	uint8_t cohorts[SLOTS];
};

static void make_table(struct table *table, unsigned *seed)
{
	table->state = (struct watch_state){ .geometry.size = SLOTS,
					     .base_geometry.size = SLOTS,
					     .owners = table->owners,
					     .bases = table->bases,
					     .cohorts = table->cohorts };
	for (size_t slot = 0; slot < SLOTS; slot++) {
		table->owners[slot] = rand_r(seed) % BACKENDS;
		table->bases[slot] = rand_r(seed) % BACKENDS;
		table->cohorts[slot] = rand_r(seed) % 2 ? rand_r(seed) % WATCH_COHORTS : 0;
	}
	for (size_t cohort = 1; cohort < WATCH_COHORTS; cohort++)
		table->state.age_ms[cohort] = rand_r(seed) % SETTLING_MS;
}

static uint16_t default_of(const struct watch_state *state, size_t slot)
{
	return state->cohorts[slot] ? state->bases[slot] : state->owners[slot];
}

/* The plan's state gets our owners. Carrying it out must leave nothing more to do. */
static void plan_once(enum watch_role role, struct table *ours, const struct table *theirs,
		      struct watch_plan *plan)
{
	struct watch_plan again;

	assert_int_equal(watches_plan(role, &ours->state, &theirs->state, SETTLING_MS, plan), 0);
	plan->state.owners = ours->owners;
	plan->state.geometry = ours->state.geometry;
	assert_int_equal(watches_plan(role, &plan->state, &theirs->state, SETTLING_MS, &again), 0);
	assert_false(again.changes);
	assert_int_equal(again.held, plan->held);
	watches_free_plan(&again);
}

static bool is_held(const struct watch_plan *plan, size_t slot)
{
	return plan->state.cohorts[slot] && plan->held >> plan->state.cohorts[slot] & 1;
}

static void a_follower_gets_the_leaders_defaults_and_keeps_them(void **state)
{
	struct table ours, theirs;
	struct watch_plan plan;
	unsigned seed = 1;

	(void)state;
	for (int round = 0; round < ROUNDS; round++) {
		make_table(&ours, &seed);
		make_table(&theirs, &seed);
		plan_once(WATCHES_FOLLOW, &ours, &theirs, &plan);
		for (size_t slot = 0; slot < SLOTS; slot++) {
			assert_int_equal(default_of(&plan.state, slot),
					 default_of(&theirs.state, slot));
			if (theirs.cohorts[slot])
				assert_int_equal(plan.state.cohorts[slot], theirs.cohorts[slot]);
			else if (ours.owners[slot] != theirs.owners[slot])
				assert_true(is_held(&plan, slot));
			else
				assert_int_equal(plan.state.cohorts[slot], 0);
		}
		watches_free_plan(&plan);
	}
}

static void a_busy_peer_keeps_its_defaults_and_records_what_the_other_would_misroute(void **state)
{
	struct table ours, theirs;
	struct watch_plan plan;
	unsigned seed = 2;

	(void)state;
	for (int round = 0; round < ROUNDS; round++) {
		make_table(&ours, &seed);
		make_table(&theirs, &seed);
		plan_once(WATCHES_SHARE, &ours, &theirs, &plan);
		for (size_t slot = 0; slot < SLOTS; slot++) {
			assert_int_equal(default_of(&plan.state, slot),
					 default_of(&ours.state, slot));
			assert_int_equal(plan.state.cohorts[slot] != 0,
					 ours.cohorts[slot] || default_of(&theirs.state, slot) !=
								       ours.owners[slot]);
			if (plan.state.cohorts[slot] && ours.owners[slot] != theirs.owners[slot])
				assert_true(is_held(&plan, slot));
		}
		watches_free_plan(&plan);
	}
}

static void with_another_hash_key_a_follower_watches_by_the_leaders_slots(void **state)
{
	struct table ours, theirs;
	struct watch_plan plan;
	unsigned seed = 3;

	(void)state;
	make_table(&ours, &seed);
	make_table(&theirs, &seed);
	theirs.state.geometry.key.word[0] = theirs.state.base_geometry.key.word[0] = 7;
	plan_once(WATCHES_FOLLOW, &ours, &theirs, &plan);
	assert_int_equal(plan.state.base_geometry.key.word[0], 7);
	for (size_t slot = 0; slot < SLOTS; slot++) {
		assert_true(is_held(&plan, slot));
		assert_int_equal(plan.state.bases[slot], default_of(&theirs.state, slot));
	}
	watches_free_plan(&plan);
}

static void two_peers_never_follow_each_other(void **state)
{
	static const uint32_t ages[] = {
		0, 1000, 3000, 9000, 12000, 60000, 4000000, MESSAGE_NEVER
	};
	const struct message_summary busy = { .used_ms = 60000 };
	const size_t count = sizeof(ages) / sizeof(ages[0]);
	unsigned seed = 4;

	(void)state;
	for (int round = 0; round < ROUNDS; round++) {
		struct message_summary both[2];

		for (int i = 0; i < 2; i++)
			both[i] =
				(struct message_summary){ .quiet_ms = ages[rand_r(&seed) % count],
							  .used_ms = ages[rand_r(&seed) % count] };
		assert_false(watches_leads(&both[0], &both[1], 30000) &&
			     watches_leads(&both[1], &both[0], 30000));
		if (both[0].quiet_ms >= 3000)
			assert_true(watches_leads(&busy, &both[0], 30000));
	}
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(a_follower_gets_the_leaders_defaults_and_keeps_them),
		cmocka_unit_test(
			a_busy_peer_keeps_its_defaults_and_records_what_the_other_would_misroute),
		cmocka_unit_test(with_another_hash_key_a_follower_watches_by_the_leaders_slots),
		cmocka_unit_test(two_peers_never_follow_each_other),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
