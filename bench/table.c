/* `make bench-table`: the time to build and fail over a balanced table, what a change moves, and
 * how the flow hash spreads clients. Fails if a figure misses its target. */
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

#include "dataplane/service_ring.h"
#include "ring/survey.h"
#include "support/hash_spread.h"

enum {
	SIZE = CONFIG_DEFAULT_TABLE_SIZE,
	RUNS = 21,
	TRIALS = 20,
	HASH_KEYS = 20
};

struct row {
	size_t count;
	uint16_t heaviest;
	double target; /* 0: none */
};

static bool missed;

static void check(bool succeeded)
{
	if (succeeded)
		return;
	fputs("out of memory\n", stderr);
	exit(EXIT_FAILURE);
}

static void end_row(double figure, double target, const char *unit)
{
	if (target)
		printf("  %g%s: %s", target, unit, figure <= target ? "met" : "MISSED");
	missed |= target && figure > target;
	putchar('\n');
}

static double cpu_milliseconds(void)
{
	struct timespec now;

	clock_gettime(CLOCK_THREAD_CPUTIME_ID, &now);
	return now.tv_sec * 1e3 + now.tv_nsec / 1e6;
}

static int compare_times(const void *a, const void *b)
{
	return (*(const double *)a > *(const double *)b) -
	       (*(const double *)a < *(const double *)b);
}

static double median(double times[RUNS])
{
	qsort(times, RUNS, sizeof(*times), compare_times);
	return times[RUNS / 2];
}

static double time_failover(const struct ring *ring, size_t count, size_t down)
{
	static bool usable[RING_MAX_MEMBERS];
	static uint16_t table[SIZE];
	double start;

	for (size_t i = 0; i < count; i++)
		usable[i] = i < (count - down) / 2 || i >= (count + down) / 2;
	start = cpu_milliseconds();
	check(!ring_table(ring, usable, table));
	return cpu_milliseconds() - start;
}

static struct survey survey_of(const struct row *row)
{
	return (struct survey){ .options = { RING_BALANCED, SIZE, 0 },
				.count = row->count,
				.heaviest = row->heaviest,
				.trials = TRIALS,
				.changes = ~0u };
}

static void print_times(const struct row *row)
{
	double build[RUNS], one_down[RUNS], half_down[RUNS];
	struct survey survey = survey_of(row);
	size_t bytes = 0;

	for (int run = 0; run < RUNS; run++) {
		struct ring_member *members = survey_members(&survey, run);
		double start = cpu_milliseconds();
		struct ring *ring;

		check(members && !ring_new(&survey.options, members, row->count, &ring));
		build[run] = cpu_milliseconds() - start;
		one_down[run] = time_failover(ring, row->count, 1);
		half_down[run] = time_failover(ring, row->count, row->count / 2);
		bytes = ring_bytes(ring);
		ring_free(ring);
		free(members);
	}
	printf("%8zu  1..%-5u %8.2f %9.2f %10.2f %9zu", row->count, row->heaviest, median(build),
	       median(one_down), median(half_down), bytes / 1024);
	end_row(median(build), row->target, " ms");
}

static void print_movement(const struct row *row)
{
	struct survey_result results[SURVEY_CHANGE_COUNT];
	struct survey survey = survey_of(row);

	check(!survey_run(&survey, results));
	printf("%8zu  1..%-5u %7.3f%% %7.3f%% %8.3f%% %7.3f%% %15.3f", row->count, row->heaviest,
	       100 * results[SURVEY_REMOVE].needless, 100 * results[SURVEY_ADD].needless,
	       100 * results[SURVEY_REWEIGHT].needless, 100 * results[SURVEY_FAIL].needless,
	       results[SURVEY_FAIL_TENTH].balance.busiest);
	end_row(100 * results[SURVEY_REMOVE].needless, row->target, "%");
}

static void print_spread(enum client_pattern pattern)
{
	static const uint32_t sizes[] = { SIZE, 100 };

	printf("%-41s", client_pattern_names[pattern]);
	for (size_t i = 0; i < sizeof(sizes) / sizeof(*sizes); i++) {
		double sum = 0, worst = 0;

		for (int number = 0; number < HASH_KEYS; number++) {
			char key[16];
			double spread;

			snprintf(key, sizeof(key), "key %d", number);
			spread = hash_spread(pattern, key, 1 << 20, sizes[i]);
			sum += spread;
			worst = fmax(worst, spread);
		}
		printf(" %12.3f %6.3f", sum / HASH_KEYS, worst);
	}
	putchar('\n');
}

int main(void)
{
	static const struct row timed[] = {
		{ 10, 1, 0 },       { 100, 1, 0 },   { 100, 100, 0 },     { 1000, 1, 10 },
		{ 1000, 1000, 50 }, { 10000, 1, 0 }, { 10000, 10000, 0 }, { 0 },
	};
	static const struct row moved[] = {
		{ 10, 1, 0.28 }, { 100, 1, 0.40 }, { 1000, 1, 0.42 }, { 10, 10, 0 },
		{ 100, 10, 0 },  { 1000, 10, 0 },  { 1000, 1000, 0 }, { 0 },
	};

	printf("Balanced, %d slots: ms of CPU time, medians of %d\n", SIZE, RUNS);
	puts("backends  weights     build  one down  half down  KiB kept  target for build");
	for (const struct row *row = timed; row->count; row++)
		print_times(row);

	printf("\nPart of the table moved needlessly, means of %d\n", TRIALS);
	puts("backends  weights    remove      add  reweight     fail  busiest, 10% down");
	for (const struct row *row = moved; row->count; row++)
		print_movement(row);

	printf("\nChi-squared / degrees of freedom over %d hash keys; random input gives 1\n",
	       HASH_KEYS);
	printf("%-41s %6d slots  worst    100 slots  worst\n", "clients", SIZE);
	for (int pattern = 0; pattern < CLIENT_PATTERN_COUNT; pattern++)
		print_spread(pattern);
	return missed;
}
