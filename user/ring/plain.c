/* The textbook ring, on a circle of 2^32 positions: a slot belongs to the first point at or after
 * its own position. Weight decides only how many points a member has. */
#include <errno.h>
#include <stdlib.h>

#include "ring/internal.h"

#define NO_POINT UINT64_MAX

/* Of equally common weights, the lightest. */
static uint16_t commonest_weight(const struct ring *ring)
{
	uint32_t run = 0, longest = 0;
	uint16_t commonest = 1;

	for (uint32_t rank = 0; rank < ring->count; rank++) {
		uint16_t weight = ring->members[rank].weight;

		run = rank && weight == ring->members[rank - 1].weight ? run + 1 : 1;
		if (run >= longest) {
			longest = run;
			commonest = weight;
		}
	}
	return commonest;
}

/* A weight of `unit` has `vnodes` points, unless the weights would then call for too many. */
static uint32_t point_count(const struct ring *ring, uint64_t vnodes, uint64_t unit, uint32_t rank)
{
	uint64_t count;

	if (vnodes * ring->total_weight > RING_MAX_POINTS * unit) {
		vnodes = RING_MAX_POINTS;
		unit = ring->total_weight;
	}
	count = (vnodes * ring->members[rank].weight + unit / 2) / unit;
	return count ? count : 1;
}

static int compare_points(const void *a, const void *b)
{
	uint32_t first = *(const uint32_t *)a, second = *(const uint32_t *)b;

	return (first > second) - (first < second);
}

static int place_points(struct ring *ring, uint32_t vnodes)
{
	uint32_t *first = ring->first_point = calloc(ring->count + 1, sizeof(*first));
	/* Only ratios of weights may matter, and this unit outlasts most changes to one member. */
	uint16_t unit = commonest_weight(ring);

	if (!first)
		return -ENOMEM;
	for (uint32_t rank = 0; rank < ring->count; rank++)
		first[rank + 1] = first[rank] + point_count(ring, vnodes, unit, rank);
	ring->points = calloc(first[ring->count] + 1, sizeof(*ring->points));
	if (!ring->points)
		return -ENOMEM;
	for (uint32_t rank = 0; rank < ring->count; rank++) {
		uint32_t *points = ring->points + first[rank],
			 count = first[rank + 1] - first[rank];

		for (uint32_t i = 0; i < count; i++)
			points[i] = splitmix(ring->members[rank].seed, i) >> 32;
		qsort(points, count, sizeof(*points), compare_points);
	}
	return 0;
}

static uint32_t slot_position(const struct ring *ring, uint64_t slot)
{
	return ((slot << 32) + ring->size - 1) / ring->size;
}

/* Finds the first point within each slot's own arc; a slot without one follows the next slot. */
static int sweep(const struct ring *ring, const bool *usable, uint16_t *table)
{
	uint64_t *firsts = malloc(ring->size * sizeof(*firsts)), next = NO_POINT;

	if (!firsts)
		return -ENOMEM;
	for (uint32_t slot = 0; slot < ring->size; slot++)
		firsts[slot] = NO_POINT;
	for (uint32_t rank = 0; rank < ring->count; rank++) {
		if (usable && !usable[ring->members[rank].index])
			continue;
		for (uint32_t i = ring->first_point[rank]; i < ring->first_point[rank + 1]; i++) {
			uint64_t point = (uint64_t)ring->points[i] << 16 | rank;
			uint64_t *first = &firsts[(uint64_t)ring->points[i] * ring->size >> 32];

			*first = point < *first ? point : *first;
			next = point < next ? point : next;
		}
	}
	for (uint32_t slot = ring->size; slot-- > 0;) {
		next = firsts[slot] == NO_POINT ? next : firsts[slot];
		table[slot] = ring->members[(uint16_t)next].index;
	}
	free(firsts);
	return 0;
}

int plain_build(struct ring *ring, const struct ring_options *options)
{
	int status = place_points(ring, options->vnodes ? options->vnodes : RING_PLAIN_VNODES);

	return status ? status : sweep(ring, NULL, ring->home);
}

int plain_adopt(const struct ring *ring, struct orphans *orphans, uint16_t *table)
{
	orphans->count = 0;
	return sweep(ring, orphans->usable, table);
}

static uint32_t distance_to_next(const uint32_t *points, uint32_t count, uint32_t position)
{
	const uint32_t *next = points;

	if (points[count - 1] < position)
		return points[0] - position;
	for (; count > 1; count -= count / 2)
		next += next[count / 2 - 1] < position ? count / 2 : 0;
	return *next - position;
}

void plain_arrivals(const struct ring *ring, uint32_t slot, struct shortlist *list)
{
	uint32_t position = slot_position(ring, slot);

	for (uint32_t rank = 0; rank < ring->count; rank++) {
		const uint32_t *first = &ring->first_point[rank];
		struct arrival arrival = { distance_to_next(ring->points + *first,
							    first[1] - *first, position),
					   1, rank };

		if (arrives_before(&arrival, &list->last) &&
		    shortlist_admits(list, &ring->members[rank]))
			shortlist_insert(list, &arrival);
	}
}
