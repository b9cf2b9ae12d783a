/* The algorithms measured on the same backends, and the two rings over a range of vnode counts. */
#pragma once

#include "config/config.h"
#include <jansson.h>

#include "ring/survey.h"

enum {
	COMPARISON_VNODE_COUNTS = 8
};

struct candidate {
	struct ring_options options;
	bool skipped; /* past the algorithm's limits, or too slow to try several times */
	struct survey_result results[SURVEY_CHANGE_COUNT];
	double build_ms;
	size_t bytes;
};

struct comparison {
	const struct config_service *service; /* NULL for made-up backends */
	struct survey survey;
	struct candidate algorithms[RING_ALGORITHM_COUNT];
	struct {
		uint32_t vnodes;
		struct candidate plain, balanced;
	} sweep[COMPARISON_VNODE_COUNTS];
};

/* The caller sets `service` and `survey`, whose vnodes are for its algorithm alone. Zero or
 * -ENOMEM. */
int comparison_measure(struct comparison *comparison);

void comparison_print(const struct comparison *comparison);
json_t *comparison_json(const struct comparison *comparison);
