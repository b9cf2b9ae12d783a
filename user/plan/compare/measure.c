#include <errno.h>
#include <math.h>
#include <stdlib.h>
#include <time.h>

#include "plan/compare/comparison.h"

/* Each is about a tenth of a second for one build. */
enum {
	MOST_SCORES = 70000000,
	MOST_POINTS = 1 << 20,
	MOST_SPARSENESS = 1 << 23,
	TIMINGS = 3
};

static bool is_too_slow(const struct ring_options *options, uint64_t count)
{
	if (options->algorithm == RING_RENDEZVOUS)
		return options->size * count > MOST_SCORES;
	if (options->algorithm == RING_PLAIN)
		return options->vnodes * count > MOST_POINTS;
	return options->vnodes && options->size * count / options->vnodes > MOST_SPARSENESS;
}

static double cpu_milliseconds(void)
{
	struct timespec now;

	clock_gettime(CLOCK_THREAD_CPUTIME_ID, &now);
	return now.tv_sec * 1e3 + now.tv_nsec / 1e6;
}

static int time_build(struct candidate *candidate, const struct survey *survey)
{
	struct ring_member *members = survey_members(survey, 0);
	int status = members ? 0 : -ENOMEM;

	candidate->build_ms = INFINITY;
	for (int run = 0; !status && run < TIMINGS; run++) {
		double start = cpu_milliseconds();
		struct ring *ring = NULL;

		status = ring_new(&survey->options, members, survey->count, &ring);
		candidate->build_ms = fmin(candidate->build_ms, cpu_milliseconds() - start);
		candidate->bytes = status ? 0 : ring_bytes(ring);
		ring_free(ring);
	}
	free(members);
	return status;
}

static int measure(const struct comparison *comparison, struct candidate *candidate,
		   enum ring_algorithm algorithm, uint32_t vnodes, unsigned changes)
{
	const struct ring_options *own = &comparison->survey.options;
	bool in_use = comparison->service && own->algorithm == algorithm && own->vnodes == vnodes;
	struct survey survey = comparison->survey;
	int status;

	survey.options = (struct ring_options){ algorithm, own->size, vnodes };
	if (algorithm == RING_MAGLEV)
		survey.options.size = ring_next_prime(own->size);
	survey.changes = changes;
	candidate->options = survey.options;
	candidate->skipped = ring_check(&survey.options, survey.count + 1) ||
			     (!in_use && is_too_slow(&survey.options, survey.count));
	if (candidate->skipped)
		return 0;
	status = survey_run(&survey, candidate->results);
	return status || !(changes & 1 << SURVEY_ADD) ? status : time_build(candidate, &survey);
}

int comparison_measure(struct comparison *comparison)
{
	static const uint32_t counts[COMPARISON_VNODE_COUNTS] = { 1,   10,   50,   100,
								  200, 1000, 4096, 16384 };
	const unsigned changes =
		1 << SURVEY_ADD | 1 << SURVEY_REMOVE | 1 << SURVEY_REWEIGHT | 1 << SURVEY_FAIL;
	const struct ring_options *own = &comparison->survey.options;
	int status = 0;

	for (unsigned algorithm = 0; !status && algorithm < RING_ALGORITHM_COUNT; algorithm++)
		status = measure(comparison, &comparison->algorithms[algorithm], algorithm,
				 algorithm == own->algorithm ? own->vnodes : 0, changes);
	for (size_t i = 0; !status && i < COMPARISON_VNODE_COUNTS; i++) {
		comparison->sweep[i].vnodes = counts[i];
		status = measure(comparison, &comparison->sweep[i].plain, RING_PLAIN, counts[i], 0);
		if (!status)
			status = measure(comparison, &comparison->sweep[i].balanced, RING_BALANCED,
					 counts[i], 1 << SURVEY_REMOVE);
	}
	return status;
}
