/* A ring turns a service's members and their weights into a table of slots. Each slot has a
 * preference list: its home owner, whom the algorithm chooses, and then the other members in the
 * order in which they take over. The table gives a slot to the first on its list that is usable. So
 * a member that fails or drains gives up only its own slots, and gets the same ones back.
 *
 * The code is pure, and uses integers only: the same members give the same table on every host and
 * in every release, which is how balancers agree without talking. docs/hashing-specification.md
 * defines every result. Members are known by their index in the array that built the ring. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

enum {
	RING_NOBODY = 0xffff,
	RING_MAX_MEMBERS = 16384,
	RING_MAX_SIZE = 1 << 21,
	RING_PLAIN_VNODES = 200,       /* the default; that of RING_BALANCED is every position */
	RING_MAX_POINTS = 1 << 22,     /* RING_PLAIN: vnodes x members */
	RING_MAX_SCORES = 1000000000,  /* RING_RENDEZVOUS: size x members */
	RING_MAX_SPARSENESS = 1 << 26, /* RING_BALANCED: size x members / vnodes */
};

enum ring_algorithm {
	RING_BALANCED,
	RING_PLAIN,
	RING_MAGLEV,
	RING_RENDEZVOUS,
	RING_JUMP,
	RING_MODULO,
	RING_ALGORITHM_COUNT
};

struct ring_member {
	const char *identity; /* unique in its ring */
	uint16_t weight;
	/* The backups form a second ring, which every preference list goes on to once the others
	 * are through. So they change nothing in the others' table. */
	bool backup;
};

struct ring_options {
	enum ring_algorithm algorithm;
	uint32_t size;
	uint32_t vnodes; /* 0: the algorithm's default */
};

struct ring;

/* Zero; -E2BIG past its algorithm's limit above; -EINVAL for any other bad size. */
int ring_check(const struct ring_options *options, size_t count);

/* Keeps no pointer to its arguments. Zero, -ENOMEM, or what ring_check() says. */
int ring_new(const struct ring_options *options, const struct ring_member *members, size_t count,
	     struct ring **out);
void ring_free(struct ring *ring);

/* The memory that the ring keeps. */
size_t ring_bytes(const struct ring *ring);

/* Each slot's owner while every member is usable; RING_NOBODY if none has any weight. */
const uint16_t *ring_home(const struct ring *ring);

/* Fills `table` with the first usable member of each slot's preference list, or RING_NOBODY. */
int ring_table(const struct ring *ring, const bool *usable, uint16_t *table);

/* A slot's preference list: its home owner, then the members in the order in which they take it
 * over. Writes the first `most` that are usable (NULL: all are) and returns how many. */
size_t ring_preference(const struct ring *ring, uint32_t slot, const bool *usable, uint16_t *list,
		       size_t most);

/* The smallest prime that is at least `number`; RING_MAGLEV needs a prime size. */
uint32_t ring_next_prime(uint32_t number);
