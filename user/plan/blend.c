/* Where an algorithm follows weights smoothly, all shares slide together. No slot then needs to
 * move twice, as it would if backends were added one after another. The plain ring rescales its
 * points when most weights change, so its backends ramp in turn; jump and modulo renumber on any
 * change of weight, so theirs switch in turn. */
#include "plan/blend.h"

#include <errno.h>
#include <math.h>
#include <stdlib.h>

enum {
	SLIDE_LENGTH = 10000,
	HEAVIEST = 10000,
	RAMP_LENGTH = 100
};

struct pair {
	const struct config_backend *old, *new; /* one may be NULL */
	uint32_t turn;
};

struct blend {
	const struct config_service *new;
	uint32_t turns, turn_length;
	double old_scale, new_scale; /* from each side's weights to those in between */
	size_t count;
	struct pair pairs[]; /* the old backends in their order, and then those added */
};

static uint16_t serving_weight(const struct config_backend *backend)
{
	return backend && !backend->drain ? backend->weight : 0;
}

uint64_t blend_total_weight(const struct config_service *service)
{
	uint64_t total = 0;

	for (size_t i = 0; i < service->backend_count; i++)
		total += serving_weight(&service->backends[i]);
	return total;
}

static double heaviest(const struct config_service *service)
{
	double weight = 1;

	for (size_t i = 0; i < service->backend_count; i++)
		weight = fmax(weight, service->backends[i].weight);
	return weight;
}

/* Capacity comes first, and goes from the end, which is all that jump can lose cheaply. */
static void assign_turns(struct blend *blend)
{
	for (struct pair *pair = blend->pairs; pair < blend->pairs + blend->count; pair++)
		if (serving_weight(pair->new) > serving_weight(pair->old))
			pair->turn = blend->turns++;
	for (struct pair *pair = blend->pairs + blend->count; pair-- > blend->pairs;)
		if (serving_weight(pair->new) < serving_weight(pair->old))
			pair->turn = blend->turns++;
}

static void choose_path(struct blend *blend, const struct config_service *old)
{
	const struct config_service *new = blend->new;
	double old_total = fmax(blend_total_weight(old), 1),
	       new_total = fmax(blend_total_weight(new), 1);

	blend->turn_length = blend->old_scale = blend->new_scale = 1;
	if (new->algorithm == ALGORITHM_JUMP || new->algorithm == ALGORITHM_MODULO) {
		assign_turns(blend);
	} else if (new->algorithm == ALGORITHM_RING) {
		assign_turns(blend);
		blend->turn_length = RAMP_LENGTH;
		blend->old_scale = blend->new_scale =
			fmin(RAMP_LENGTH, floor(UINT16_MAX / fmax(heaviest(old), heaviest(new))));
	} else {
		double largest_share = fmax(heaviest(old) / old_total, heaviest(new) / new_total);

		blend->turns = 1;
		blend->turn_length = SLIDE_LENGTH;
		blend->old_scale = HEAVIEST / largest_share / old_total;
		blend->new_scale = HEAVIEST / largest_share / new_total;
	}
}

struct blend *blend_new(const struct config_service *old, const struct config_service *new)
{
	size_t most = old->backend_count + new->backend_count;
	struct blend *blend = calloc(1, sizeof(*blend) + most * sizeof(*blend->pairs));

	if (!blend)
		return NULL;
	blend->new = new;
	for (size_t i = 0; i < old->backend_count; i++)
		blend->pairs[blend->count++] =
			(struct pair){ .old = &old->backends[i],
				       .new = config_find_same(new, &old->backends[i]) };
	for (size_t i = 0; i < new->backend_count; i++)
		if (!config_find_same(old, &new->backends[i]))
			blend->pairs[blend->count++].new = &new->backends[i];
	choose_path(blend, old);
	return blend;
}

void blend_free(struct blend *blend)
{
	free(blend);
}

uint32_t blend_length(const struct blend *blend)
{
	return blend->turns * blend->turn_length;
}

/* False if the backend is not there at this position. */
static bool blend_backend(const struct blend *blend, const struct pair *pair, uint32_t position,
			  struct config_backend *out)
{
	double progress = (double)position / blend->turn_length - pair->turn;
	const struct config_backend *side = progress <= 0 ? pair->old : pair->new;

	if (progress <= 0 || progress >= 1 ||
	    (!serving_weight(pair->old) && !serving_weight(pair->new))) {
		if (!side)
			return false;
		*out = *side;
		out->weight = lround(side->weight *
				     (side == pair->old ? blend->old_scale : blend->new_scale));
		return true;
	}
	*out = *(pair->new ? pair->new : pair->old);
	out->drain = false;
	out->weight = lround((1 - progress) * blend->old_scale * serving_weight(pair->old) +
			     progress * blend->new_scale * serving_weight(pair->new));
	return true;
}

int blend_at(const struct blend *blend, uint32_t position, struct config_service *out)
{
	*out = *blend->new;
	out->backend_count = 0;
	out->backends = calloc(blend->count + 1, sizeof(*out->backends));
	if (!out->backends)
		return -ENOMEM;
	for (size_t i = 0; i < blend->count; i++)
		out->backend_count += blend_backend(blend, &blend->pairs[i], position,
						    &out->backends[out->backend_count]);
	return 0;
}
