/* Counts keys in bounded memory. Counts are exact until a million different keys, or 64 MiB of
 * them, are held. Then the rarer half is forgotten, as in the Misra-Gries summary: a key that is
 * frequent stays, and no count is ever too high. */
#pragma once

#include <stddef.h>
#include <stdint.h>

struct key_counter;

struct counted_key {
	const char *key;
	size_t size;
	uint64_t count;
};

struct key_counter *key_counter_new(void);
void key_counter_free(struct key_counter *counter);

void key_counter_add(struct key_counter *counter, const char *key, size_t size);

/* How far any count may be below the truth. */
uint64_t key_counter_error(const struct key_counter *counter);

/* The most frequent keys, earlier ones first among equals. They last until the next addition. */
size_t key_counter_top(const struct key_counter *counter, struct counted_key *top, size_t most);
