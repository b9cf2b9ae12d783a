/* The geometry of the balanced ring. The circle has rows x columns positions; the first ones are
 * the table's slots. A member's vnode v lies at position P(v), where P is a Feistel permutation
 * keyed by its seed. Since P can be inverted, no vnode is ever stored or searched for.
 *
 * The arithmetic is on 16 bits, and callers loop over exactly LANES values, so that compilers
 * vectorise it at -O2 with the baseline instruction set. */
#pragma once

#include <stdint.h>

enum {
	LANES = 32,
	ROUNDS = 4,
	LOG_BITS = 24
};

struct circle {
	uint32_t length; /* rows x columns */
	uint16_t rows, columns;
	uint32_t column_bits;
	uint32_t vnodes;     /* at most `length` */
	uint32_t log_length; /* fixed_log2(length + 1) */
	uint32_t lap_time;   /* for all of a member's vnodes to move on by one position */
};

struct round_keys {
	uint16_t key[ROUNDS];
};

struct lane_keys {
	uint16_t key[ROUNDS][LANES];
};

/* No `vnodes`, or too many, puts one on every position. */
struct circle circle_make(uint32_t size, uint32_t vnodes);

/* The positions of vnodes `first` to `first + LANES - 1`. Those past the circle are arbitrary. */
void circle_positions(const struct circle *circle, uint64_t seed, uint32_t first,
		      uint32_t positions[LANES]);

static inline struct round_keys circle_keys(uint64_t seed)
{
	return (struct round_keys){ { seed, seed >> 16, seed >> 32, seed >> 48 } };
}

/* About 2^LOG_BITS x log2(x), and strictly rising, for x from 1 to 2^22. */
static inline uint32_t fixed_log2(uint32_t x)
{
	uint32_t whole = 31 - __builtin_clz(x);
	uint64_t part = (x << (LOG_BITS - whole)) - (1 << LOG_BITS);
	uint64_t bend = 7427000 - (part * (4151000 - (part * 1399000 >> LOG_BITS)) >> LOG_BITS);
	uint64_t arch = part * ((1 << LOG_BITS) - part) >> LOG_BITS;

	return (whole << LOG_BITS) + part + (arch * bend >> LOG_BITS);
}

/* When `vnode` moves, within a lap. A member never visits a position twice in a lap, so each step
 * is likelier than the last to hit a given slot. The logarithm evens that out: arrival times
 * become exponential, and members win slots in proportion to their weights. */
static inline uint32_t circle_vnode_time(const struct circle *circle, uint32_t vnode)
{
	return circle->log_length - fixed_log2(circle->length - vnode);
}
