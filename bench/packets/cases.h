/* What is timed, and what came of it. */
#pragma once

#include <stddef.h>

#include "lane.h"

struct bench_case {
	const char *title;
	struct traffic traffic;
	const char *keys;  /* of each service, beside the defaults */
	uint32_t joined;   /* backends that are added once the flows are open */
	double must, aim;  /* Katran's time over ours; 0: Katran is not run */
	bool own_backends; /* no two services have the same, so none shares its table */
};

/* Medians over the rounds, in nanoseconds with the harness included. 0: not measured. */
struct bench_result {
	double idle, only_wrap, katran, ringlb;
	double ratio, ratio_low, ratio_high; /* formed within each round; median and quartiles */
	double katran_missed;                /* the share of its packets that found no record */
	uint64_t flows_held, table_full;
};

void chart_draw(const char *path, const struct bench_case *cases,
		const struct bench_result *results, size_t count);
