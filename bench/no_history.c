/* `make bench-no-history`: the part of a service's connections that break on a balancer which knows
 * no earlier table. The figures do not depend on the machine. */
#include <math.h>
#include <stdio.h>

#include "support/no_history.h"

enum {
	TRIALS = 20
};

static int report(size_t backends, struct error *err)
{
	struct no_history_cost sums[NO_HISTORY_CHANGES] = { 0 }, costs[NO_HISTORY_CHANGES];
	double worst[NO_HISTORY_CHANGES] = { 0 };

	for (unsigned seed = 0; seed < TRIALS; seed++) {
		struct no_history_trial trial = { backends, seed % 2 ? 6 : 4, seed };
		int result = no_history_measure(trial, costs, err);

		if (result)
			return result;
		for (int i = 0; i < NO_HISTORY_CHANGES; i++) {
			sums[i].moved += costs[i].moved;
			sums[i].broken += costs[i].broken;
			worst[i] = fmax(worst[i], costs[i].broken);
		}
	}
	for (int i = 0; i < NO_HISTORY_CHANGES; i++)
		printf("%8zu  %-24s%9.3f%%%9.3f%%%9.3f%%\n", backends, no_history_names[i],
		       sums[i].moved / TRIALS, sums[i].broken / TRIALS, worst[i]);
	return 0;
}

int main(void)
{
	struct error err;

	printf("Broken connections without and with second chance, over %d sets of addresses\n"
	       "%8s  %-24s%10s%10s%10s\n",
	       TRIALS, "backends", "change", "without", "with", "worst");
	if (!report(3, &err) && !report(10, &err) && !report(100, &err))
		return 0;
	fprintf(stderr, "%s\n", err.text);
	return 1;
}
