/* What the algorithms share. Inside this folder a member is known by its rank: its place among
 * those that have weight, heavier first and then by identity. Rank settles every tie, so the order
 * of the caller's array cannot matter. The results are specified, and never change. */
#pragma once

#include "ring/circle.h"
#include "ring/ring.h"

struct ranked {
	uint64_t seed;
	uint16_t weight; /* divided by the greatest common divisor of all */
	uint16_t index;  /* in the caller's array */
};

struct ring {
	const struct algorithm *algorithm;
	uint32_t size;
	uint32_t count; /* of `members` */
	uint32_t total_weight;
	struct ranked *members;
	uint16_t *home;
	struct ring *backups; /* NULL unless there are both backups and others */

	struct circle circle;
	struct lane_keys *keys; /* the members' seeds again, LANES to an entry */

	/* RING_PLAIN: each member's points in rising order, from points[first_point[rank]]. */
	uint32_t *points, *first_point;
};

/* A member reaches a slot at time / weight. */
struct arrival {
	uint64_t time; /* below NEVER, so that a product with a weight fits */
	uint16_t weight;
	uint16_t rank;
};

#define NEVER (UINT64_C(1) << 47)

static inline bool arrives_before(const struct arrival *a, const struct arrival *b)
{
	uint64_t first = a->time * b->weight, second = b->time * a->weight;

	return first < second || (first == second && a->rank < b->rank);
}

/* The earliest `most` arrivals at a slot, in order. */
struct shortlist {
	const bool *usable;          /* by the caller's index; NULL: all */
	uint16_t excluded;           /* an index, or RING_NOBODY */
	const struct arrival *after; /* optional: only later arrivals count */
	struct arrival last;         /* what a newcomer has to beat */
	struct arrival *entries;
	size_t count, most;
};

void shortlist_insert(struct shortlist *list, const struct arrival *arrival);

static inline bool shortlist_admits(const struct shortlist *list, const struct ranked *member)
{
	return member->index != list->excluded && (!list->usable || list->usable[member->index]);
}

/* False if a member that arrives at `time` or later cannot get on the list. */
static inline bool shortlist_in_reach(const struct shortlist *list, uint64_t time, uint16_t weight)
{
	return time * list->last.weight <= list->last.time * weight;
}

static inline void shortlist_offer(struct shortlist *list, const struct ring *ring, uint32_t rank,
				   uint64_t time)
{
	struct arrival arrival = { time, ring->members[rank].weight, rank };

	if (arrives_before(&arrival, &list->last) && shortlist_admits(list, &ring->members[rank]))
		shortlist_insert(list, &arrival);
}

/* The slots whose home owner is unusable, while at least one member is usable. */
struct orphans {
	const bool *usable;
	uint32_t *slots;
	uint32_t count;
};

/* None of these is called on a ring without weight. */
struct algorithm {
	/* Fills ring->home. */
	int (*build)(struct ring *ring, const struct ring_options *options);
	/* Offers every member that may belong on the list. */
	void (*arrivals)(const struct ring *ring, uint32_t slot, struct shortlist *list);
	/* Optional: settles orphans in bulk, and leaves those that `arrivals` settles faster. */
	int (*adopt)(const struct ring *ring, struct orphans *orphans, uint16_t *table);
};

int balanced_build(struct ring *ring, const struct ring_options *options);
int balanced_adopt(const struct ring *ring, struct orphans *orphans, uint16_t *table);
void circle_arrivals(const struct ring *ring, uint32_t slot, struct shortlist *list);
/* The rank with the lowest vnode on a slot, where every position has one. By rank, up to a multiple
 * of LANES, `tags` holds rank % LANES, or INT32_MAX for a member to leave out. */
uint32_t circle_lowest_vnode(const struct ring *ring, uint32_t slot, const uint32_t *tags);

int plain_build(struct ring *ring, const struct ring_options *options);
int plain_adopt(const struct ring *ring, struct orphans *orphans, uint16_t *table);
void plain_arrivals(const struct ring *ring, uint32_t slot, struct shortlist *list);

int rendezvous_build(struct ring *ring, const struct ring_options *options);
void rendezvous_arrivals(const struct ring *ring, uint32_t slot, struct shortlist *list);

int maglev_build(struct ring *ring, const struct ring_options *options);
int jump_build(struct ring *ring, const struct ring_options *options);
int modulo_build(struct ring *ring, const struct ring_options *options);

/* Each rank's share of the slots, rounded by largest remainder. The caller frees it. */
uint32_t *quotas_new(const struct ring *ring);

/* The index of the first usable member to reach a slot. */
uint16_t ring_first_arrival(const struct ring *ring, uint32_t slot, const bool *usable);

/* Output number `n`, from 0, of the SplitMix64 generator. */
static inline uint64_t splitmix(uint64_t seed, uint64_t n)
{
	uint64_t x = seed + (n + 1) * 0x9e3779b97f4a7c15;

	x = (x ^ x >> 30) * 0xbf58476d1ce4e5b9;
	x = (x ^ x >> 27) * 0x94d049bb133111eb;
	return x ^ x >> 31;
}
