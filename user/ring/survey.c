/* A member that is absent has weight 0, which gives the same table as leaving it out. So members
 * keep their numbers through every change. */
#include "ring/survey.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>

enum {
	IDENTITY_SIZE = 32
};

struct trial {
	const struct survey *survey;
	size_t count, chosen; /* `count` includes the newcomer */
	struct ring_member *members;
	struct ring *ring;
	uint16_t *weights, *new_weights, *new_table;
	uint32_t *slots;
	bool *usable;
};

struct ring_member *survey_members(const struct survey *survey, unsigned trial)
{
	size_t count = survey->count;
	struct ring_member *members = calloc(count + 1, sizeof(*members) + IDENTITY_SIZE);
	uint16_t heaviest = survey->heaviest ? survey->heaviest : 1;

	for (size_t i = 0; members && i <= count; i++) {
		char *identity = (char *)(members + count + 1) + i * IDENTITY_SIZE;

		snprintf(identity, IDENTITY_SIZE, "%s%u.%u.%u", survey->members ? "\n" : "10.",
			 trial, (uint16_t)(i + 1) / 256u, (uint16_t)(i + 1) % 256u);
		if (i == count)
			members[i] = (struct ring_member){ identity, 0, false };
		else if (survey->members)
			members[i] = survey->members[i];
		else
			members[i] = (struct ring_member){ identity, 1 + i % heaviest, false };
	}
	return members;
}

static void trial_end(struct trial *trial)
{
	ring_free(trial->ring);
	free(trial->usable);
	free(trial->slots);
	free(trial->new_table);
	free(trial->new_weights);
	free(trial->weights);
	free(trial->members);
}

static int trial_start(struct trial *trial, const struct survey *survey, unsigned number)
{
	size_t count = survey->count + 1;

	*trial = (struct trial){
		.survey = survey,
		.count = count,
		.chosen = (2 * number + 1) * survey->count / (2 * survey->trials),
		.members = survey_members(survey, number),
		.weights = calloc(count, sizeof(*trial->weights)),
		.new_weights = calloc(count, sizeof(*trial->new_weights)),
		.new_table = calloc(survey->options.size, sizeof(*trial->new_table)),
		.slots = calloc(count, sizeof(*trial->slots)),
		.usable = calloc(count, sizeof(*trial->usable)),
	};
	if (!trial->members || !trial->weights || !trial->new_weights || !trial->new_table ||
	    !trial->slots || !trial->usable)
		return -ENOMEM;
	for (size_t i = 0; i < count; i++)
		trial->weights[i] = trial->members[i].weight;
	return ring_new(&survey->options, trial->members, survey->count, &trial->ring);
}

static uint16_t weight_after(const struct trial *trial, enum survey_change change, size_t i)
{
	uint16_t weight = trial->weights[i];

	if (change == SURVEY_ADD)
		return i == trial->count - 1 ? trial->weights[trial->chosen] : weight;
	if (change == SURVEY_FAIL_TENTH)
		return i % 10 == trial->chosen % 10 ? 0 : weight;
	if (change == SURVEY_NOTHING || i != trial->chosen)
		return weight;
	if (change == SURVEY_REWEIGHT)
		return weight > UINT16_MAX / 2 ? weight / 2 : weight * 2;
	return 0;
}

static int build_changed_table(struct trial *trial, enum survey_change change)
{
	struct ring *ring = NULL;
	int status;

	for (size_t i = 0; i < trial->count; i++) {
		trial->new_weights[i] = trial->members[i].weight = weight_after(trial, change, i);
		trial->usable[i] = trial->new_weights[i];
	}
	if (change == SURVEY_NOTHING || change == SURVEY_FAIL || change == SURVEY_FAIL_TENTH)
		return ring_table(trial->ring, trial->usable, trial->new_table);
	status = ring_new(&trial->survey->options, trial->members, trial->count, &ring);
	if (!status)
		status = ring_table(ring, NULL, trial->new_table);
	ring_free(ring);
	return status;
}

static int add_result(struct trial *trial, enum survey_change change, struct survey_result *mean)
{
	struct ring_side before = { ring_home(trial->ring), trial->weights };
	struct ring_side after = { trial->new_table, trial->new_weights };
	double trials = trial->survey->trials;
	uint32_t size = trial->survey->options.size;
	int status = build_changed_table(trial, change);
	struct ring_movement movement;
	struct ring_balance balance;

	if (!status)
		status = ring_movement(&before, &after, size, trial->count, &movement);
	if (status)
		return status;
	ring_count_slots(after.table, size, trial->slots, trial->count);
	balance = ring_balance(trial->slots, after.weights, trial->count);
	mean->moved += movement.moved / trials / size;
	mean->least += movement.least / trials / size;
	mean->needless += movement.needless / trials / size;
	mean->balance.busiest += balance.busiest / trials;
	mean->balance.idlest += balance.idlest / trials;
	mean->balance.deviation += balance.deviation / trials;
	return 0;
}

int survey_run(const struct survey *survey, struct survey_result results[SURVEY_CHANGE_COUNT])
{
	unsigned wanted = survey->changes | 1 << SURVEY_NOTHING;
	int status = 0;

	for (int change = 0; change < SURVEY_CHANGE_COUNT; change++)
		results[change] = (struct survey_result){ 0 };
	for (unsigned number = 0; !status && number < survey->trials; number++) {
		struct trial trial;

		status = trial_start(&trial, survey, number);
		for (int change = 0; !status && change < SURVEY_CHANGE_COUNT; change++)
			if (wanted & 1 << change)
				status = add_result(&trial, change, &results[change]);
		trial_end(&trial);
	}
	return status;
}
