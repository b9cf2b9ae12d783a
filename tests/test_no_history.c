/* The limits on what second chance may lose when a balancer knows no earlier table. */
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <unistd.h>

#include <cmocka.h>

#include "support/no_history.h"

static void expect_at_most(struct no_history_trial trial, double percent)
{
	struct no_history_cost costs[NO_HISTORY_CHANGES];
	struct error err;

	if (geteuid())
		skip();
	if (no_history_measure(trial, costs, &err))
		fail_msg("%s", err.text);
	for (int change = 0; change < FLEET_DOUBLES; change++)
		if (costs[change].broken > percent)
			fail_msg("%s: %.3f%% broke", no_history_names[change],
				 costs[change].broken);
	assert_true(costs[ONE_JOINS].moved > 99.0 / (trial.backends + 1));
	/* No list of four can cover this, so it shows that a loss is seen. */
	assert_true(costs[FLEET_DOUBLES].broken > percent || trial.backends == 3);
}

static void none_breaks_at_3_backends(void **state)
{
	(void)state;
	expect_at_most((struct no_history_trial){ .backends = 3, .family = 4, .seed = 1 }, 0);
	expect_at_most((struct no_history_trial){ .backends = 3, .family = 6, .seed = 2 }, 0);
}

static void at_most_2_in_1000_break_at_10_backends(void **state)
{
	(void)state;
	expect_at_most((struct no_history_trial){ .backends = 10, .family = 6, .seed = 3 }, 0.2);
}

static void at_most_2_in_1000_break_at_100_backends(void **state)
{
	(void)state;
	expect_at_most((struct no_history_trial){ .backends = 100, .family = 4, .seed = 4 }, 0.2);
}

int main(void)
{
	const struct CMUnitTest cases[] = {
		cmocka_unit_test(none_breaks_at_3_backends),
		cmocka_unit_test(at_most_2_in_1000_break_at_10_backends),
		cmocka_unit_test(at_most_2_in_1000_break_at_100_backends),
	};

	return cmocka_run_group_tests(cases, NULL, NULL);
}
