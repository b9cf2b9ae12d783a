/* The permutation in both directions, and from it the order in which members reach a slot. */
#include "ring/internal.h"

#define INLINE static inline __attribute__((always_inline))

struct circle circle_make(uint32_t size, uint32_t vnodes)
{
	struct circle circle = { 0 };

	while (1u << 2 * circle.column_bits < size)
		circle.column_bits++;
	circle.columns = 1 << circle.column_bits;
	circle.rows = (size + circle.columns - 1) / circle.columns;
	circle.length = (uint32_t)circle.rows * circle.columns;
	circle.vnodes = vnodes && vnodes < circle.length ? vnodes : circle.length;
	circle.log_length = fixed_log2(circle.length + 1);
	circle.lap_time = circle_vnode_time(&circle, circle.vnodes - 1);
	return circle;
}

/* A number below `range`. */
INLINE uint16_t scramble(uint16_t value, uint16_t key, uint16_t range)
{
	uint16_t x = (uint16_t)(value ^ key) * 0x88b5u;

	x = (uint16_t)(x ^ x >> 7) * 0xdb2du;
	return (uint32_t)x * range >> 16;
}

INLINE uint16_t subtract(uint16_t a, uint16_t b, uint16_t modulus)
{
	int16_t difference = a - b;

	return difference + (difference >> 15 & modulus);
}

INLINE uint16_t add(uint16_t a, uint16_t b, uint16_t modulus)
{
	return subtract(a + b, modulus, modulus);
}

INLINE uint32_t position_of(struct circle circle, struct round_keys keys, uint32_t vnode)
{
	uint16_t row = vnode >> circle.column_bits, column = vnode & (circle.columns - 1);

	row = add(row, scramble(column, keys.key[0], circle.rows), circle.rows);
	column ^= scramble(row, keys.key[1], circle.columns);
	row = add(row, scramble(column, keys.key[2], circle.rows), circle.rows);
	column ^= scramble(row, keys.key[3], circle.columns);
	return (uint32_t)row << circle.column_bits | column;
}

INLINE uint32_t vnode_at(struct circle circle, struct round_keys keys, uint32_t position)
{
	uint16_t row = position >> circle.column_bits, column = position & (circle.columns - 1);

	column ^= scramble(row, keys.key[3], circle.columns);
	row = subtract(row, scramble(column, keys.key[2], circle.rows), circle.rows);
	column ^= scramble(row, keys.key[1], circle.columns);
	row = subtract(row, scramble(column, keys.key[0], circle.rows), circle.rows);
	return (uint32_t)row << circle.column_bits | column;
}

void circle_positions(const struct circle *circle, uint64_t seed, uint32_t first,
		      uint32_t positions[LANES])
{
	struct round_keys keys = circle_keys(seed);
	struct circle copy = *circle;

	for (uint32_t lane = 0; lane < LANES; lane++)
		positions[lane] = position_of(copy, keys, first + lane);
}

/* The vnode that each of LANES members has at a position. */
INLINE void vnodes_at(struct circle circle, const struct lane_keys *lanes, uint32_t position,
		      uint32_t vnodes[LANES])
{
	for (uint32_t lane = 0; lane < LANES; lane++) {
		struct round_keys keys = { { lanes->key[0][lane], lanes->key[1][lane],
					     lanes->key[2][lane], lanes->key[3][lane] } };

		vnodes[lane] = vnode_at(circle, keys, position);
	}
}

uint32_t circle_lowest_vnode(const struct ring *ring, uint32_t slot, const uint32_t *tags)
{
	struct circle circle = ring->circle;
	int32_t lowest = INT32_MAX;
	uint32_t group = 0;

	for (uint32_t first = 0; first < ring->count; first += LANES) {
		uint32_t vnodes[LANES];
		int32_t least = INT32_MAX;

		vnodes_at(circle, &ring->keys[first / LANES], slot, vnodes);
		for (uint32_t lane = 0; lane < LANES; lane++) {
			int32_t key = vnodes[lane] * LANES | (tags + first)[lane];

			least = key < least ? key : least;
		}
		group = (least | (LANES - 1)) < lowest - lowest % LANES ? first : group;
		lowest = group == first ? least : lowest;
	}
	return group + lowest % LANES;
}

/* With a vnode on every position, each member arrives in its first lap. */
static void offer_from_every_position(const struct ring *ring, uint32_t slot,
				      struct shortlist *list)
{
	struct circle circle = ring->circle;
	/* No step takes less, which spares most members the logarithm. */
	uint64_t step_time = (1 << LOG_BITS) / (circle.length + 1);

	for (uint32_t first = 0; first < ring->count; first += LANES) {
		uint32_t vnodes[LANES], used = ring->count - first;

		vnodes_at(circle, &ring->keys[first / LANES], slot, vnodes);
		for (uint32_t lane = 0; lane < LANES && lane < used; lane++)
			if (shortlist_in_reach(list, vnodes[lane] * step_time,
					       ring->members[first + lane].weight))
				shortlist_offer(list, ring, first + lane,
						circle_vnode_time(&circle, vnodes[lane]));
	}
}

static uint64_t arrival_time(const struct circle *circle, uint32_t laps, uint32_t vnode)
{
	return (uint64_t)laps * circle->lap_time + circle_vnode_time(circle, vnode);
}

/* For few vnodes: tries them all. */
static uint64_t search_vnodes(const struct circle *circle, uint64_t seed, uint32_t slot)
{
	uint32_t nearest = 0, least = UINT32_MAX, positions[LANES];

	for (uint32_t vnode = 0; vnode < circle->vnodes; vnode++) {
		uint32_t distance;

		if (vnode % LANES == 0)
			circle_positions(circle, seed, vnode, positions);
		distance = positions[vnode % LANES] - slot;
		distance += positions[vnode % LANES] < slot ? circle->length : 0;
		nearest = distance < least ? vnode : nearest;
		least = distance < least ? distance : least;
	}
	return arrival_time(circle, least, nearest);
}

/* For many vnodes: looks onward from the slot, until the member could no longer get on the list. */
static uint64_t search_positions(struct circle circle, const struct ranked *member, uint32_t slot,
				 const struct shortlist *list)
{
	struct round_keys keys = circle_keys(member->seed);

	for (uint32_t laps = 0;
	     shortlist_in_reach(list, (uint64_t)laps * circle.lap_time, member->weight);
	     laps += LANES) {
		uint32_t vnodes[LANES], found = 0;

		for (uint32_t lane = 0; lane < LANES; lane++) {
			uint32_t position = slot + laps + lane;

			position -= position >= circle.length ? circle.length : 0;
			vnodes[lane] = vnode_at(circle, keys, position);
			found |= vnodes[lane] < circle.vnodes;
		}
		for (uint32_t lane = 0; found && lane < LANES; lane++)
			if (vnodes[lane] < circle.vnodes)
				return arrival_time(&circle, laps + lane, vnodes[lane]);
	}
	return NEVER;
}

void circle_arrivals(const struct ring *ring, uint32_t slot, struct shortlist *list)
{
	const struct circle *circle = &ring->circle;

	if (circle->vnodes == circle->length) {
		offer_from_every_position(ring, slot, list);
		return;
	}
	for (uint32_t rank = 0; rank < ring->count; rank++) {
		const struct ranked *member = &ring->members[rank];
		uint64_t time;

		if (!shortlist_admits(list, member))
			continue;
		time = circle->vnodes <= circle->rows / 4u
			       ? search_vnodes(circle, member->seed, slot)
			       : search_positions(*circle, member, slot, list);
		if (time != NEVER)
			shortlist_offer(list, ring, rank, time);
	}
}
