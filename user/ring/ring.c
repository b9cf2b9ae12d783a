/* Ranks the members and hands over to an algorithm. Failover is the same for all: a slot stays with
 * its home owner while that is usable, so one member's state never moves another's slots. */
#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <xxhash.h>

#include "ring/internal.h"

/* Maglev, jump and modulo define no successor, so they borrow the balanced ring's. */
static const struct algorithm algorithms[RING_ALGORITHM_COUNT] = {
	[RING_BALANCED] = { balanced_build, circle_arrivals, balanced_adopt },
	[RING_PLAIN] = { plain_build, plain_arrivals, plain_adopt },
	[RING_MAGLEV] = { maglev_build, circle_arrivals, balanced_adopt },
	[RING_RENDEZVOUS] = { rendezvous_build, rendezvous_arrivals, NULL },
	[RING_JUMP] = { jump_build, circle_arrivals, balanced_adopt },
	[RING_MODULO] = { modulo_build, circle_arrivals, balanced_adopt },
};

int ring_check(const struct ring_options *options, size_t count)
{
	uint64_t vnodes = options->vnodes ? options->vnodes : RING_PLAIN_VNODES;

	if (options->algorithm >= RING_ALGORITHM_COUNT || !options->size ||
	    options->size > RING_MAX_SIZE || count > RING_MAX_MEMBERS)
		return -EINVAL;
	if (options->algorithm == RING_MAGLEV && ring_next_prime(options->size) != options->size)
		return -EINVAL;
	if (options->algorithm == RING_BALANCED && options->vnodes &&
	    (uint64_t)options->size * count > vnodes * RING_MAX_SPARSENESS)
		return -E2BIG;
	if (options->algorithm == RING_PLAIN && vnodes * count > RING_MAX_POINTS)
		return -E2BIG;
	if (options->algorithm == RING_RENDEZVOUS &&
	    (uint64_t)options->size * count > RING_MAX_SCORES)
		return -E2BIG;
	return 0;
}

static uint32_t common_divisor(uint32_t a, uint32_t b)
{
	return b ? common_divisor(b, a % b) : a;
}

static int compare_ranks(const void *a, const void *b, void *context)
{
	const struct ranked *first = a, *second = b;
	const struct ring_member *members = context;

	if (first->weight != second->weight)
		return second->weight - first->weight;
	return strcmp(members[first->index].identity, members[second->index].identity);
}

static bool has_weight(const struct ring_member *members, size_t count, bool backup)
{
	for (size_t i = 0; i < count; i++)
		if (members[i].weight && members[i].backup == backup)
			return true;
	return false;
}

static void rank_members(struct ring *ring, const struct ring_member *members, size_t count,
			 bool backup)
{
	uint32_t divisor = 0;

	for (size_t i = 0; i < count; i++)
		if (members[i].backup == backup)
			divisor = common_divisor(members[i].weight, divisor);
	for (size_t i = 0; divisor && i < count; i++) {
		const char *identity = members[i].identity;

		if (!members[i].weight || members[i].backup != backup)
			continue;
		ring->members[ring->count++] =
			(struct ranked){ XXH64(identity, strlen(identity), 0),
					 members[i].weight / divisor, i };
		ring->total_weight += members[i].weight / divisor;
	}
	qsort_r(ring->members, ring->count, sizeof(*ring->members), compare_ranks, (void *)members);
	for (uint32_t rank = 0; rank < ring->count; rank++)
		for (int round = 0; round < ROUNDS; round++)
			ring->keys[rank / LANES].key[round][rank % LANES] =
				circle_keys(ring->members[rank].seed).key[round];
}

static void clear_table(const struct ring *ring, uint16_t *table)
{
	for (uint32_t slot = 0; slot < ring->size; slot++)
		table[slot] = RING_NOBODY;
}

static int build(struct ring *ring, const struct ring_options *options,
		 const struct ring_member *members, size_t count, bool backup)
{
	*ring = (struct ring){
		.algorithm = &algorithms[options->algorithm],
		.size = options->size,
		.members = calloc(count + 1, sizeof(*ring->members)),
		.home = malloc(options->size * sizeof(*ring->home)),
		.circle = circle_make(options->size,
				      options->algorithm == RING_BALANCED ? options->vnodes : 0),
		.keys = calloc(count / LANES + 1, sizeof(*ring->keys)),
	};
	if (!ring->members || !ring->home || !ring->keys)
		return -ENOMEM;
	rank_members(ring, members, count, backup);
	if (ring->count)
		return ring->algorithm->build(ring, options);
	clear_table(ring, ring->home);
	return 0;
}

int ring_new(const struct ring_options *options, const struct ring_member *members, size_t count,
	     struct ring **out)
{
	int status = ring_check(options, count);
	bool any_other = has_weight(members, count, false);
	struct ring *ring;

	if (status)
		return status;
	ring = malloc(sizeof(*ring));
	status = ring ? build(ring, options, members, count, !any_other) : -ENOMEM;
	if (!status && any_other && has_weight(members, count, true)) {
		ring->backups = malloc(sizeof(*ring));
		status = ring->backups ? build(ring->backups, options, members, count, true)
				       : -ENOMEM;
	}
	if (status)
		ring_free(ring);
	else
		*out = ring;
	return status;
}

void ring_free(struct ring *ring)
{
	if (!ring)
		return;
	ring_free(ring->backups);
	free(ring->first_point);
	free(ring->points);
	free(ring->keys);
	free(ring->home);
	free(ring->members);
	free(ring);
}

size_t ring_bytes(const struct ring *ring)
{
	size_t points = ring->points ? ring->first_point[ring->count] + ring->count + 1 : 0;

	return sizeof(*ring) + ring->size * sizeof(*ring->home) +
	       (ring->count + 1) * sizeof(*ring->members) +
	       (ring->count / LANES + 1) * sizeof(*ring->keys) + points * sizeof(*ring->points) +
	       (ring->backups ? ring_bytes(ring->backups) : 0);
}

const uint16_t *ring_home(const struct ring *ring)
{
	return ring->home;
}

static int adopt_orphans(const struct ring *ring, const bool *usable, uint16_t *table)
{
	struct orphans orphans = { usable, calloc(ring->size, sizeof(*orphans.slots)), 0 };
	uint32_t count = 0, size = ring->size;
	int status = 0;

	if (!orphans.slots)
		return -ENOMEM;
	for (uint32_t slot = 0; slot < size; slot++) {
		orphans.slots[count] = slot;
		count += !usable[table[slot]];
	}
	orphans.count = count;
	if (ring->algorithm->adopt)
		status = ring->algorithm->adopt(ring, &orphans, table);
	for (uint32_t i = 0; !status && i < orphans.count; i++)
		table[orphans.slots[i]] = ring_first_arrival(ring, orphans.slots[i], usable);
	free(orphans.slots);
	return status;
}

int ring_table(const struct ring *ring, const bool *usable, uint16_t *table)
{
	uint32_t usable_count = 0;

	for (uint32_t rank = 0; rank < ring->count; rank++)
		usable_count += !usable || usable[ring->members[rank].index];
	if (!usable_count && ring->backups)
		return ring_table(ring->backups, usable, table);
	if (!usable_count) {
		clear_table(ring, table);
		return 0;
	}
	memcpy(table, ring->home, ring->size * sizeof(*table));
	return usable && usable_count < ring->count ? adopt_orphans(ring, usable, table) : 0;
}
