/* Each step goes about as far along the service's blend as the limit allows. The search assumes
 * that farther moves more, which is nearly so; every step that is kept has been measured. */
#include "plan/steps.h"

#include <errno.h>
#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "lib/text.h"
#include "plan/blend.h"
#include "plan/change.h"

/* A step that uses this much of the limit ends the search. */
#define FULL_ENOUGH 0.98

struct stage {
	struct config_service service; /* owns its backends, unless it is the last */
	uint32_t position, moved_slots;
	double moved_share;
};

/* A service's way from old to new; empty if there is nothing to spread. */
struct course {
	struct stage *stages;
	size_t count;
	bool complete;
};

struct steps {
	const struct plan *plan;
	double limit;
	size_t count;
	struct course courses[]; /* as the plan's services */
};

struct search {
	const struct steps *steps;
	struct plan_service pair; /* `old` is the latest stage */
	struct blend *blend;
	uint32_t position, stride; /* the latest stage's place, and how far it went */
	struct error *err;
};

static int measure(const struct search *search, struct stage *stage)
{
	struct plan_service pair = { search->pair.old, &stage->service, search->pair.status };
	struct change change;
	int status = change_build(&change, search->steps->plan, &pair, search->err);

	stage->moved_slots = change.movement.moved;
	stage->moved_share = change.moved_share;
	change_release(&change);
	return status;
}

static int try_position(const struct search *search, struct stage *stage)
{
	if (blend_at(search->blend, stage->position, &stage->service))
		return error_set(search->err, -ENOMEM, "out of memory");
	if (stage->service.backend_count > CONFIG_MAX_BACKENDS)
		return error_set(
			search->err, -E2BIG,
			"service \"%s\": old and new backends together pass the limit of %d; "
			"replace some of them at a time",
			stage->service.name, CONFIG_MAX_BACKENDS);
	return measure(search, stage);
}

/* A position strictly between two stages. Each try builds two tables, so it is aimed: first by the
 * previous stride, then by interpolation. Every third try halves, in case that goes slowly. */
static uint32_t aim(const struct search *search, const struct stage *near, const struct stage *far,
		    unsigned tries)
{
	double wanted = search->steps->limit * (1 + FULL_ENOUGH) / 2;
	double span = far->position - near->position, offset = span / 2;

	if (!tries && search->stride)
		offset = search->stride;
	else if (tries % 3 != 2)
		offset = span * (wanted - near->moved_share) /
			 (far->moved_share - near->moved_share);
	return near->position + fmax(1, fmin(round(offset), span - 1));
}

/* `stage` comes in as the whole rest of the change, and goes out as the farthest one allowed. */
static int find_stage(const struct search *search, struct stage *stage)
{
	struct stage best = { .position = search->position }, beyond = *stage;
	int status = 0;

	for (unsigned tries = 0; !status && best.position + 1 < beyond.position &&
				 best.moved_share < FULL_ENOUGH * search->steps->limit;
	     tries++) {
		struct stage middle = { .position = aim(search, &best, &beyond, tries) };

		status = try_position(search, &middle);
		if (!status && middle.moved_share <= search->steps->limit) {
			free(best.service.backends);
			best = middle;
		} else {
			free(middle.service.backends);
			beyond = middle;
		}
	}
	if (!status && !best.service.backends)
		status = error_set(
			search->err, -ERANGE,
			"service \"%s\": the smallest step that %s can take here moves %.3g%%; "
			"raise --max-move",
			stage->service.name, config_algorithm_names[stage->service.algorithm],
			100 * beyond.moved_share);
	if (status)
		free(best.service.backends);
	else
		*stage = best;
	return status;
}

static bool moves_a_name(const struct config_service *old, const struct config_service *new)
{
	for (size_t i = 0; i < new->backend_count; i++) {
		const struct config_backend *backend = &new->backends[i];

		for (size_t j = 0; backend->name[0] && j < old->backend_count; j++)
			if (!strcmp(backend->name, old->backends[j].name) &&
			    !config_same_backend(backend, &old->backends[j]))
				return true;
	}
	return false;
}

/* What changes that no weight can make gradual, or NULL. */
static const char *obstacle(const struct plan *plan, const struct plan_service *pair)
{
	if (change_rehashes(plan, pair))
		return "hash_key or hash_on";
	if (pair->old->algorithm != pair->new->algorithm)
		return "algorithm";
	if (pair->old->table_size != pair->new->table_size)
		return "table_size";
	if (pair->old->vnodes != pair->new->vnodes)
		return "vnodes";
	return moves_a_name(pair->old, pair->new) ? "a named backend's address" : NULL;
}

static int add_stage(struct search *search, struct course *course)
{
	struct stage stage = { .service = *search->pair.new,
			       .position = blend_length(search->blend) };
	const char *cause = course->count ? NULL : obstacle(search->steps->plan, &search->pair);
	int status = measure(search, &stage);
	bool last = stage.moved_share <= search->steps->limit;

	if (!status && !last && cause)
		return error_set(search->err, -ERANGE,
				 "service \"%s\": a change of %s cannot be split, and "
				 "%.2f%% moves; make that change on its own",
				 stage.service.name, cause, 100 * stage.moved_share);
	if (!status && !last && course->count + 1 == STEPS_MAX)
		return error_set(search->err, -E2BIG,
				 "service \"%s\" needs more than %d steps; raise --max-move",
				 stage.service.name, STEPS_MAX);
	if (!status && !last)
		status = find_stage(search, &stage);
	if (status)
		return status;
	course->stages[course->count] = stage;
	course->complete = last;
	search->pair.old = &course->stages[course->count++].service;
	search->stride = stage.position - search->position;
	search->position = stage.position;
	return 0;
}

static int find_course(struct steps *steps, size_t i, struct error *err)
{
	struct search search = { .steps = steps, .pair = steps->plan->services[i], .err = err };
	const struct config_service *old = search.pair.old, *new = search.pair.new;
	struct course *course = &steps->courses[i];
	int status = 0;

	if (!old || !new || !blend_total_weight(old) || !blend_total_weight(new) ||
	    !change_may_move(steps->plan, &search.pair))
		return 0;
	course->stages = calloc(STEPS_MAX, sizeof(*course->stages));
	search.blend = blend_new(old, new);
	if (!course->stages || !search.blend) {
		blend_free(search.blend);
		return error_set(err, -ENOMEM, "out of memory");
	}
	while (!status && !course->complete)
		status = add_stage(&search, course);
	if (course->count > steps->count)
		steps->count = course->count;
	blend_free(search.blend);
	return status;
}

int steps_new(const struct plan *plan, double limit, struct steps **out, struct error *err)
{
	struct steps *steps = calloc(1, sizeof(*steps) + plan->count * sizeof(*steps->courses));
	int status = 0;

	if (!steps)
		return error_set(err, -ENOMEM, "out of memory");
	*steps = (struct steps){ .plan = plan, .limit = limit, .count = 1 };
	for (size_t i = 0; !status && i < plan->count; i++)
		status = find_course(steps, i, err);
	for (size_t step = 0; !status && step < steps->count; step++) {
		char *yaml = NULL;

		status = steps_yaml(steps, step, &yaml, err);
		free(yaml);
	}
	if (status)
		steps_free(steps);
	else
		*out = steps;
	return status;
}

void steps_free(struct steps *steps)
{
	for (size_t i = 0; steps && i < steps->plan->count; i++) {
		struct course *course = &steps->courses[i];

		for (size_t stage = 0; stage + course->complete < course->count; stage++)
			free(course->stages[stage].service.backends);
		free(course->stages);
	}
	free(steps);
}

size_t steps_count(const struct steps *steps)
{
	return steps->count;
}

static char *compose_yaml(const struct steps *steps, size_t step)
{
	const struct config *new = steps->plan->new;
	struct config config = *new;
	char *yaml;

	config.services = calloc(new->service_count + 1, sizeof(*config.services));
	if (!config.services)
		return NULL;
	for (size_t i = 0; i < new->service_count; i++)
		config.services[i] = new->services[i];
	for (size_t i = 0; i < steps->plan->count; i++)
		if (step < steps->courses[i].count)
			config.services[steps->plan->services[i].new - new->services] =
				steps->courses[i].stages[step].service;
	yaml = config_to_yaml(&config);
	free(config.services);
	return yaml;
}

/* Old and new backends stand side by side in a step, and may clash: by QUIC id, say. */
int steps_yaml(const struct steps *steps, size_t step, char **out, struct error *err)
{
	char *yaml = compose_yaml(steps, step), name[32];
	struct config *config;
	struct error cause;
	int status;

	if (!yaml)
		return error_set(err, -ENOMEM, "out of memory");
	snprintf(name, sizeof(name), "step %zu", step + 1);
	status = config_parse_printed(name, yaml, &config, &cause);
	if (status) {
		free(yaml);
		return error_set(err, status, "old and new backends cannot serve side by side: %s",
				 cause.text);
	}
	config_free(config);
	*out = yaml;
	return 0;
}

static json_t *stage_json(const struct stage *stage)
{
	json_t *backends = json_array();

	for (size_t i = 0; i < stage->service.backend_count; i++) {
		const struct config_backend *backend = &stage->service.backends[i];
		json_t *more = json_pack("{si ss}", "weight", backend->weight, "state",
					 backend->drain ? "drain" : "enabled");

		json_array_append_new(backends, service_table_json(backend, more));
	}
	return json_pack("{ss si sf so}", "name", stage->service.name, "moved_slots",
			 stage->moved_slots, "moved_share", stage->moved_share, "backends",
			 backends);
}

json_t *steps_to_json(const struct steps *steps)
{
	json_t *list = json_array();

	for (size_t step = 0; step < steps->count; step++) {
		json_t *services = json_array();

		for (size_t i = 0; i < steps->plan->count; i++)
			if (step < steps->courses[i].count)
				json_array_append_new(services,
						      stage_json(&steps->courses[i].stages[step]));
		json_array_append_new(
			list, json_pack("{si so}", "step", (int)step + 1, "services", services));
	}
	return list;
}

void steps_print(const struct steps *steps)
{
	printf("\n%zu step%s, moving at most %g%% of a table each\n\n", steps->count,
	       plural(steps->count), 100 * steps->limit);
	puts("  STEP    SLOTS    MOVED  BACKENDS  SERVICE");
	for (size_t step = 0; step < steps->count; step++) {
		for (size_t i = 0; i < steps->plan->count; i++) {
			const struct stage *stage;

			if (step >= steps->courses[i].count)
				continue;
			stage = &steps->courses[i].stages[step];
			printf("  %4zu  %7u  %6.2f%%  %8zu  %s\n", step + 1, stage->moved_slots,
			       100 * stage->moved_share, stage->service.backend_count,
			       stage->service.name);
		}
	}
}
