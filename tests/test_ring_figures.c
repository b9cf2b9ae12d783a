/* Balance and movement at the default size: the balanced ring against its promises, and the other
 * algorithms against what is published about them. The figures are the same on every run. */
#include <math.h>
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>

#include <cmocka.h>

#include "ring/survey.h"

enum {
	SIZE = 65537,
	SMALL_SIZE = 16381
};

static void assert_between(double value, double least, double most)
{
	if (!(value >= least && value <= most))
		fail_msg("%g is outside %g..%g", value, least, most);
}

static void assert_near(double value, double expected, double margin)
{
	assert_between(value, expected - margin, expected + margin);
}

static struct survey_result measure(struct survey survey, enum survey_change change)
{
	struct survey_result results[SURVEY_CHANGE_COUNT];

	survey.options.size = survey.options.size ? survey.options.size : SIZE;
	survey.trials = survey.trials ? survey.trials : 1;
	survey.changes = 1 << change;
	assert_int_equal(survey_run(&survey, results), 0);
	return results[change];
}

#define MEASURE(change, ...) measure((struct survey){ __VA_ARGS__ }, change)

static void movement_is_counted_as_defined(void **state)
{
	/* 2 leaves. 0 and 1 take its slots, and also swap a pair. */
	static const uint16_t before[] = { 0, 0, 1, 1, 2, 2 }, after[] = { 0, 1, 0, 1, 0, 1 };
	/* 0 doubles. What it takes is called for; what passes from 1 to 2 is not. */
	static const uint16_t doubled[] = { 0, 0, 0, 2, 0, 2 };
	const struct ring_side start = { before, (uint16_t[]){ 1, 1, 1 } };
	struct ring_movement movement;

	(void)state;
	assert_false(ring_movement(&start, &(struct ring_side){ after, (uint16_t[]){ 1, 1, 0 } }, 6,
				   3, &movement));
	assert_memory_equal(&movement, (&(struct ring_movement){ 4, 2, 2 }), sizeof(movement));
	assert_false(ring_movement(&start, &(struct ring_side){ doubled, (uint16_t[]){ 2, 1, 1 } },
				   6, 3, &movement));
	assert_memory_equal(&movement, (&(struct ring_movement){ 3, 2, 1 }), sizeof(movement));
}

static void balance_is_load_over_weighted_share(void **state)
{
	struct ring_balance balance =
		ring_balance((uint32_t[]){ 40, 0, 60 }, (uint16_t[]){ 1, 0, 3 }, 3);

	(void)state;
	assert_near(balance.busiest, 1.6, 1e-6);
	assert_near(balance.idlest, 0.8, 1e-6);
	assert_near(balance.deviation, sqrt(0.2), 1e-6);
}

static void balanced_moves_little_between_those_that_stay(void **state)
{
	(void)state;
	assert_between(MEASURE(SURVEY_REMOVE, .count = 10, .trials = 20).needless, 0.001, 0.0028);
	assert_between(MEASURE(SURVEY_REMOVE, .count = 100, .trials = 20).needless, 0.001, 0.0040);
	assert_between(MEASURE(SURVEY_REMOVE, .count = 1000, .trials = 20).needless, 0.001, 0.0042);
}

static void balanced_does_as_well_with_weights(void **state)
{
	struct survey survey = { .count = 100, .heaviest = 10, .trials = 4 };

	(void)state;
	assert_between(measure(survey, SURVEY_REMOVE).needless, 0.001, 0.0040);
	assert_between(measure(survey, SURVEY_REWEIGHT).needless, 0.001, 0.0040);
}

static void balanced_stays_even_with_a_tenth_down(void **state)
{
	struct survey_result result = MEASURE(SURVEY_FAIL_TENTH, .count = 100, .trials = 5);

	(void)state;
	assert_between(result.balance.busiest, 1, 1.06);
	assert_between(result.moved, 0.0999, 0.1001);
	assert_true(result.needless == 0);
}

static void a_plain_ring_varies_by_the_root_of_its_vnodes(void **state)
{
	struct survey survey = { .options = { RING_PLAIN, SIZE, 100 }, .count = 50, .trials = 10 };

	(void)state;
	assert_between(measure(survey, SURVEY_NOTHING).balance.deviation, 0.09, 0.11);
	survey.options.vnodes = 200;
	assert_between(measure(survey, SURVEY_NOTHING).balance.deviation, 0.063, 0.077);
}

static void an_eleventh_takes_an_eleventh_except_by_modulo(void **state)
{
	(void)state;
	for (int algorithm = 0; algorithm < RING_ALGORITHM_COUNT; algorithm++) {
		struct survey_result result =
			MEASURE(SURVEY_ADD, { algorithm, SMALL_SIZE, 0 }, .count = 10, .trials = 4);

		assert_near(result.least, 1.0 / 11, 0.01);
		assert_near(result.moved, algorithm == RING_MODULO ? 10.0 / 11 : 1.0 / 11, 0.01);
		if (algorithm == RING_PLAIN || algorithm == RING_RENDEZVOUS ||
		    algorithm == RING_JUMP)
			assert_true(result.needless == 0);
	}
}

static void ring_and_rendezvous_move_nothing_needlessly(void **state)
{
	(void)state;
	for (int change = SURVEY_REMOVE; change <= SURVEY_REWEIGHT; change++) {
		struct survey survey = { .options = { RING_PLAIN, SMALL_SIZE, 0 }, .count = 10 };

		assert_true(measure(survey, change).needless == 0);
		survey.options.algorithm = RING_RENDEZVOUS;
		survey.heaviest = 10;
		assert_true(measure(survey, change).needless == 0);
	}
}

static void maglev_is_even_but_moves_more(void **state)
{
	struct survey_result result =
		MEASURE(SURVEY_REMOVE, { RING_MAGLEV, SIZE, 0 }, .count = 100, .trials = 5);

	(void)state;
	assert_between(result.balance.busiest, 1, 1.002);
	assert_between(result.needless, 0.0045, 0.0065);
}

static void every_algorithm_honours_weights_also_in_failover(void **state)
{
	(void)state;
	for (int algorithm = 0; algorithm < RING_ALGORITHM_COUNT; algorithm++) {
		struct survey survey = { .options = { algorithm, SMALL_SIZE,
						      algorithm == RING_PLAIN ? 2000 : 0 },
					 .count = 4,
					 .heaviest = 4 };

		assert_between(measure(survey, SURVEY_NOTHING).balance.deviation, 0, 0.04);
		assert_between(measure(survey, SURVEY_FAIL).balance.deviation, 0, 0.04);
	}
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(movement_is_counted_as_defined),
		cmocka_unit_test(balance_is_load_over_weighted_share),
		cmocka_unit_test(balanced_moves_little_between_those_that_stay),
		cmocka_unit_test(balanced_does_as_well_with_weights),
		cmocka_unit_test(balanced_stays_even_with_a_tenth_down),
		cmocka_unit_test(a_plain_ring_varies_by_the_root_of_its_vnodes),
		cmocka_unit_test(an_eleventh_takes_an_eleventh_except_by_modulo),
		cmocka_unit_test(ring_and_rendezvous_move_nothing_needlessly),
		cmocka_unit_test(maglev_is_even_but_moves_more),
		cmocka_unit_test(every_algorithm_honours_weights_also_in_failover),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
