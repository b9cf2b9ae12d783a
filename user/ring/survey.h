/* Experiments on an algorithm: how even its table is, and what one change moves. `compare`, the
 * tests and the benchmark all measure with these. The same input gives the same figures. */
#pragma once

#include "ring/movement.h"

enum survey_change {
	SURVEY_NOTHING,
	SURVEY_ADD,        /* a last member, as heavy as the chosen one */
	SURVEY_REMOVE,     /* the chosen member */
	SURVEY_REWEIGHT,   /* double its weight, or halve one that cannot be doubled */
	SURVEY_FAIL,       /* it is down */
	SURVEY_FAIL_TENTH, /* every tenth member is down, counting from it */
	SURVEY_CHANGE_COUNT
};

struct survey {
	struct ring_options options;
	size_t count;
	/* Each has weight. NULL: every trial makes up `count` members of its own. */
	const struct ring_member *members;
	uint16_t heaviest; /* made-up weights are spread from 1 to this; 0 is 1 */
	unsigned trials;   /* each chooses another member */
	unsigned changes;  /* 1 << change, for each that is wanted; SURVEY_NOTHING always is */
};

/* Means over the trials. The first three are shares of the table. */
struct survey_result {
	double moved, least, needless;
	struct ring_balance balance; /* after the change */
};

/* Zero, or what ring_new() says. */
int survey_run(const struct survey *survey, struct survey_result results[SURVEY_CHANGE_COUNT]);

/* The members of one trial, and one more for SURVEY_ADD. One block, which the caller frees. */
struct ring_member *survey_members(const struct survey *survey, unsigned trial);
