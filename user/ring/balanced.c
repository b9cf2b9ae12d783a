/* The ring with quotas. By definition, all members' steps are taken in order of time, and a step
 * claims its slot if that is free and the member is under its quota.
 *
 * Merging the steps by time would need a heap. Here each member walks on its own instead, takes
 * slots from those that reached them later, and walks on when it loses one. That is deferred
 * acceptance; as slots and members both prefer the earlier arrival, there is one stable outcome,
 * and it is the defined table. */
#include <errno.h>
#include <stdlib.h>

#include "ring/internal.h"

/* A claim is time << 16 | rank. The rank after the last member's stands for nobody. */
#define CLAIM(time, rank) ((uint64_t)(time) << 16 | (rank))
#define UNBEATABLE 0

struct walker {
	uint32_t laps, vnode; /* the next step */
	uint32_t wanted;      /* slots short of its quota */
	uint16_t weight;
};

struct race {
	const struct ring *ring;
	uint64_t *claims; /* by position */
	struct walker *walkers;
	/* NULL with equal weights: then only the order of steps counts, and each takes one unit. */
	uint32_t *vnode_times;
	uint32_t lap_time;
};

/* The next steps of a walker, all in one lap. */
struct stretch {
	uint32_t positions[LANES];
	uint32_t length;
	uint8_t winners[LANES]; /* the lanes that beat their position's claim */
	uint32_t winner_count;
};

static void race_end(struct race *race)
{
	free(race->vnode_times);
	free(race->walkers);
	free(race->claims);
}

/* The caller sets the claims on the table's slots. */
static int race_start(struct race *race, const struct ring *ring)
{
	const struct circle *circle = &ring->circle;
	bool weighted = ring->total_weight != ring->count;

	*race = (struct race){
		.ring = ring,
		.claims = malloc(circle->length * sizeof(*race->claims)),
		.walkers = calloc(ring->count + 1, sizeof(*race->walkers)),
		.vnode_times = weighted ? calloc(circle->vnodes, sizeof(uint32_t)) : NULL,
		.lap_time = weighted ? circle->lap_time : circle->vnodes,
	};
	if (!race->claims || !race->walkers || (weighted && !race->vnode_times)) {
		race_end(race);
		return -ENOMEM;
	}
	for (uint32_t position = ring->size; position < circle->length; position++)
		race->claims[position] = UNBEATABLE;
	for (uint32_t rank = 0; rank <= ring->count; rank++)
		race->walkers[rank].weight = rank < ring->count ? ring->members[rank].weight : 1;
	for (uint32_t vnode = 0; weighted && vnode < circle->vnodes; vnode++)
		race->vnode_times[vnode] = circle_vnode_time(circle, vnode);
	return 0;
}

static uint64_t step_time(const struct race *race, const struct walker *walker, uint32_t ahead)
{
	uint32_t vnode = walker->vnode + ahead;

	return (uint64_t)walker->laps * race->lap_time +
	       (race->vnode_times ? race->vnode_times[vnode] : vnode + 1);
}

/* Whether a step wins is unpredictable, so these two collect the winners without branching. */
static uint32_t find_equal_winners(const struct race *race, uint32_t rank, struct stretch *stretch)
{
	uint64_t claim = CLAIM(step_time(race, &race->walkers[rank], 0), rank);
	const uint64_t *claims = race->claims;
	uint32_t count = 0, length = stretch->length;

	for (uint32_t lane = 0; lane < length; lane++, claim += CLAIM(1, 0)) {
		stretch->winners[count] = lane;
		count += claim < claims[stretch->positions[lane]];
	}
	return count;
}

static uint32_t find_weighted_winners(struct race race, uint32_t rank, struct stretch *stretch)
{
	struct walker walker = race.walkers[rank];
	uint32_t count = 0, length = stretch->length;

	for (uint32_t lane = 0; lane < length; lane++) {
		uint64_t claim = race.claims[stretch->positions[lane]];
		uint16_t holder = claim;

		stretch->winners[count] = lane;
		count += step_time(&race, &walker, lane) * race.walkers[holder].weight <
			 (claim >> 16) * walker.weight + (rank < holder);
	}
	return count;
}

static void look_ahead(const struct race *race, uint32_t rank, struct stretch *stretch)
{
	const struct circle *circle = &race->ring->circle;
	const struct walker *walker = &race->walkers[rank];
	uint32_t left = circle->vnodes - walker->vnode, laps = walker->laps % circle->length;

	stretch->length = left < LANES ? left : LANES;
	circle_positions(circle, race->ring->members[rank].seed, walker->vnode, stretch->positions);
	for (uint32_t lane = 0; laps && lane < stretch->length; lane++)
		stretch->positions[lane] +=
			(stretch->positions[lane] < laps ? circle->length : 0) - laps;
	stretch->winner_count = race->vnode_times ? find_weighted_winners(*race, rank, stretch)
						  : find_equal_winners(race, rank, stretch);
}

/* Takes up to LANES steps, and none past the one that fills the quota. */
static void walk(struct race *race, uint32_t rank)
{
	struct walker *walker = &race->walkers[rank];
	struct stretch stretch;

	look_ahead(race, rank, &stretch);
	if (stretch.winner_count >= walker->wanted) {
		stretch.winner_count = walker->wanted;
		stretch.length = stretch.winners[walker->wanted - 1] + 1;
	}
	for (uint32_t i = 0; i < stretch.winner_count; i++) {
		uint64_t *claim = &race->claims[stretch.positions[stretch.winners[i]]];

		race->walkers[(uint16_t)*claim].wanted++;
		*claim = CLAIM(step_time(race, walker, stretch.winners[i]), rank);
	}
	walker->wanted -= stretch.winner_count;
	walker->vnode += stretch.length;
	if (walker->vnode == race->ring->circle.vnodes) {
		walker->vnode = 0;
		walker->laps++;
	}
}

static void fill_quotas(struct race *race)
{
	const struct ring *ring = race->ring;
	const struct walker *nobody = &race->walkers[ring->count];

	/* Nobody "wants" each slot that it has lost. */
	while (nobody->wanted < ring->size)
		for (uint32_t rank = 0; rank < ring->count; rank++)
			while (race->walkers[rank].wanted)
				walk(race, rank);
}

int balanced_build(struct ring *ring, const struct ring_options *options)
{
	uint32_t *quotas = quotas_new(ring);
	struct race race;

	(void)options;
	if (!quotas || race_start(&race, ring)) {
		free(quotas);
		return -ENOMEM;
	}
	for (uint32_t rank = 0; rank < ring->count; rank++)
		race.walkers[rank].wanted = quotas[rank];
	for (uint32_t slot = 0; slot < ring->size; slot++)
		race.claims[slot] = CLAIM(NEVER, ring->count);
	fill_quotas(&race);
	for (uint32_t slot = 0; slot < ring->size; slot++)
		ring->home[slot] = ring->members[(uint16_t)race.claims[slot]].index;
	race_end(&race);
	free(quotas);
	return 0;
}

/* Walks the usable members, with no quota, until each is past the time budget x weight / total. */
static void walk_until(struct race *race, const bool *usable, uint64_t budget, uint32_t total)
{
	const struct ring *ring = race->ring;

	for (uint32_t rank = 0; rank < ring->count; rank++) {
		struct walker *walker = &race->walkers[rank];
		uint64_t limit = budget * walker->weight / total;

		while (usable[ring->members[rank].index] && step_time(race, walker, 0) <= limit) {
			walker->wanted = LANES;
			walk(race, rank);
		}
	}
}

/* A claim within the budget is final, since all the steps before it have been taken. */
static void settle(const struct race *race, uint64_t budget, uint32_t total,
		   struct orphans *orphans, uint16_t *table)
{
	uint32_t left = 0;

	for (uint32_t i = 0; i < orphans->count; i++) {
		uint32_t slot = orphans->slots[i];
		uint64_t claim = race->claims[slot];
		uint16_t rank = claim;

		if (rank < race->ring->count &&
		    claim >> 16 <= budget * race->walkers[rank].weight / total)
			table[slot] = race->ring->members[rank].index;
		else
			orphans->slots[left++] = slot;
	}
	orphans->count = left;
}

/* A round of walking costs about a step for each position, and settles most of the orphans. */
static bool worth_walking(const struct ring *ring, const struct orphans *orphans)
{
	const struct circle *circle = &ring->circle;
	uint64_t search = circle->vnodes == circle->length ? LANES + ring->count
							   : LANES * ring->count + circle->columns;

	return orphans->count * search > 2 * (uint64_t)circle->length;
}

static int adopt_by_walking(const struct ring *ring, struct orphans *orphans, uint16_t *table)
{
	uint32_t total = 0;
	struct race race;

	if (race_start(&race, ring))
		return -ENOMEM;
	for (uint32_t slot = 0; slot < ring->size; slot++)
		race.claims[slot] = UNBEATABLE;
	for (uint32_t i = 0; i < orphans->count; i++)
		race.claims[orphans->slots[i]] = CLAIM(NEVER, ring->count);
	for (uint32_t rank = 0; rank < ring->count; rank++)
		total +=
			orphans->usable[ring->members[rank].index] ? ring->members[rank].weight : 0;
	for (uint64_t budget = 0; total && worth_walking(ring, orphans);) {
		budget += race.vnode_times ? 2 << LOG_BITS : ring->circle.length;
		walk_until(&race, orphans->usable, budget, total);
		settle(&race, budget, total, orphans, table);
	}
	race_end(&race);
	return 0;
}

/* With equal weights, arrivals are in the order of vnodes and no time needs to be worked out. */
static int adopt_by_vnode(const struct ring *ring, struct orphans *orphans, uint16_t *table)
{
	uint32_t padded = ring->count + LANES, *tags = calloc(padded, sizeof(*tags));

	if (!tags)
		return -ENOMEM;
	for (uint32_t rank = 0; rank < padded; rank++) {
		bool usable = rank < ring->count && orphans->usable[ring->members[rank].index];

		tags[rank] = usable ? rank % LANES : INT32_MAX;
	}
	for (uint32_t i = 0; i < orphans->count; i++) {
		uint32_t slot = orphans->slots[i];

		table[slot] = ring->members[circle_lowest_vnode(ring, slot, tags)].index;
	}
	orphans->count = 0;
	free(tags);
	return 0;
}

int balanced_adopt(const struct ring *ring, struct orphans *orphans, uint16_t *table)
{
	int status = worth_walking(ring, orphans) ? adopt_by_walking(ring, orphans, table) : 0;

	if (status || ring->total_weight != ring->count ||
	    ring->circle.vnodes != ring->circle.length)
		return status;
	return adopt_by_vnode(ring, orphans, table);
}
