/* A comparison for people and for scripts. */
#include <stdio.h>

#include "lib/text.h"
#include "plan/compare/comparison.h"

_Static_assert((int)RING_PLAIN == ALGORITHM_RING && (int)RING_MODULO == ALGORITHM_MODULO,
	       "the ring's algorithms are named by the configuration's keywords");

static const struct {
	enum survey_change change;
	const char *name;
} changes[] = { { SURVEY_ADD, "add" },
		{ SURVEY_REMOVE, "remove" },
		{ SURVEY_REWEIGHT, "reweight" },
		{ SURVEY_FAIL, "fail" } };

enum {
	CHANGE_COUNT = sizeof(changes) / sizeof(*changes)
};

static const struct ring_balance *balance_of(const struct candidate *candidate)
{
	return &candidate->results[SURVEY_NOTHING].balance;
}

static void print_balance(const struct comparison *comparison)
{
	puts("\nLoad over fair share, and cost\n"
	     "ALGORITHM   BUSIEST  IDLEST  DEVIATION  BUSIEST, ONE DOWN  BUILD ms  MEMORY KiB");
	for (int i = 0; i < RING_ALGORITHM_COUNT; i++) {
		const struct candidate *candidate = &comparison->algorithms[i];
		const struct ring_balance *balance = balance_of(candidate);

		printf("%-10s", config_algorithm_names[i]);
		if (candidate->skipped)
			puts("  not run: too large for this algorithm");
		else
			printf("  %7.3f  %6.3f  %8.2f%%  %17.3f  %8.2f  %10zu\n", balance->busiest,
			       balance->idlest, 100 * balance->deviation,
			       candidate->results[SURVEY_FAIL].balance.busiest, candidate->build_ms,
			       candidate->bytes / 1024);
	}
}

static void print_movement(const struct comparison *comparison)
{
	puts("\nPart of the table moved by a change to one backend (of that, needlessly)\n"
	     "ALGORITHM                ADD            REMOVE     DOUBLE WEIGHT              FAIL");
	for (int i = 0; i < RING_ALGORITHM_COUNT; i++) {
		const struct candidate *candidate = &comparison->algorithms[i];

		if (candidate->skipped)
			continue;
		printf("%-10s", config_algorithm_names[i]);
		for (size_t n = 0; n < CHANGE_COUNT; n++) {
			const struct survey_result *result = &candidate->results[changes[n].change];
			char cell[32];

			snprintf(cell, sizeof(cell), "%.2f%% (%.2f%%)", 100 * result->moved,
				 100 * result->needless);
			printf("%18s", cell);
		}
		putchar('\n');
	}
	puts("jump and modulo number the backends in the file's order. A backend is added at\n"
	     "the end, and removed from anywhere; jump loses only its last one cheaply.");
}

static void print_sweep(const struct comparison *comparison)
{
	puts("\nBy vnodes     ring                 balanced\n"
	     "VNODES     BUSIEST  DEVIATION       BUSIEST  NEEDLESS ON REMOVAL");
	for (size_t i = 0; i < COMPARISON_VNODE_COUNTS; i++) {
		const struct candidate *plain = &comparison->sweep[i].plain;
		const struct candidate *balanced = &comparison->sweep[i].balanced;

		printf("%6u", comparison->sweep[i].vnodes);
		if (plain->skipped)
			printf("  %10s  %9s", "-", "-");
		else
			printf("  %10.3f  %8.2f%%", balance_of(plain)->busiest,
			       100 * balance_of(plain)->deviation);
		if (balanced->skipped)
			printf("  %12s  %19s\n", "-", "-");
		else
			printf("  %12.3f  %18.2f%%\n", balance_of(balanced)->busiest,
			       100 * balanced->results[SURVEY_REMOVE].needless);
	}
}

void comparison_print(const struct comparison *comparison)
{
	const struct survey *survey = &comparison->survey;

	if (comparison->service)
		printf("%s: ", comparison->service->name);
	printf("%zu %sbackend%s, %u slots, means of %u trial%s\n", survey->count,
	       comparison->service ? "" : "made-up ", plural(survey->count), survey->options.size,
	       survey->trials, plural(survey->trials));
	print_balance(comparison);
	print_movement(comparison);
	print_sweep(comparison);
}

static json_t *balance_json(const struct candidate *candidate)
{
	const struct ring_balance *balance = balance_of(candidate);

	return json_pack("{sf sf sf}", "busiest", balance->busiest, "idlest", balance->idlest,
			 "deviation", balance->deviation);
}

static json_t *result_json(const struct survey_result *result)
{
	return json_pack("{sf sf sf sf}", "moved", result->moved, "least", result->least,
			 "needless", result->needless, "busiest", result->balance.busiest);
}

static json_t *algorithm_json(const struct candidate *candidate)
{
	json_t *object = json_pack("{ss si sb}", "name",
				   config_algorithm_names[candidate->options.algorithm], "size",
				   candidate->options.size, "skipped", candidate->skipped);

	if (candidate->skipped)
		return object;
	json_object_update_new(object, balance_json(candidate));
	for (size_t n = 0; n < CHANGE_COUNT; n++)
		json_object_set_new(object, changes[n].name,
				    result_json(&candidate->results[changes[n].change]));
	json_object_set_new(object, "build_ms", json_real(candidate->build_ms));
	json_object_set_new(object, "memory_bytes", json_integer(candidate->bytes));
	return object;
}

static json_t *sweep_json(const struct candidate *candidate)
{
	json_t *object = candidate->skipped ? json_null() : balance_json(candidate);

	if (!candidate->skipped && candidate->options.algorithm == RING_BALANCED)
		json_object_set_new(object, "remove",
				    result_json(&candidate->results[SURVEY_REMOVE]));
	return object;
}

json_t *comparison_json(const struct comparison *comparison)
{
	const struct survey *survey = &comparison->survey;
	json_t *algorithms = json_array(), *sweep = json_array();

	for (int i = 0; i < RING_ALGORITHM_COUNT; i++)
		json_array_append_new(algorithms, algorithm_json(&comparison->algorithms[i]));
	for (size_t i = 0; i < COMPARISON_VNODE_COUNTS; i++)
		json_array_append_new(
			sweep, json_pack("{si so so}", "vnodes", comparison->sweep[i].vnodes,
					 "ring", sweep_json(&comparison->sweep[i].plain),
					 "balanced", sweep_json(&comparison->sweep[i].balanced)));
	return json_pack("{ss? si si si so so}", "service",
			 comparison->service ? comparison->service->name : NULL, "backends",
			 (int)survey->count, "size", survey->options.size, "trials", survey->trials,
			 "algorithms", algorithms, "vnodes", sweep);
}
