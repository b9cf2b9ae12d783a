/* Entries and their text lie in order of arrival; an open-addressed index finds them. */
#include "plan/keys/key_counter.h"

#include <stdlib.h>
#include <string.h>
#include <xxhash.h>

enum {
	MAX_ENTRIES = 1 << 20,
	INDEX_SIZE = 2 * MAX_ENTRIES,
	TEXT_SIZE = 64 << 20
};

struct entry {
	uint64_t count;
	uint64_t missed; /* how often it may have come before it was last forgotten */
	uint32_t hash, offset, size;
};

/* Large, but only the pages in use cost memory. */
struct key_counter {
	uint32_t count, text_size;
	uint64_t error;
	uint32_t index[INDEX_SIZE]; /* the hash's upper bits, and an entry's number + 1 */
	struct entry entries[MAX_ENTRIES];
	char text[TEXT_SIZE];
};

struct key_counter *key_counter_new(void)
{
	return calloc(1, sizeof(struct key_counter));
}

void key_counter_free(struct key_counter *counter)
{
	free(counter);
}

/* The key's place in the index, or the empty one where it belongs. */
static uint32_t *find(struct key_counter *counter, uint32_t hash, const char *key, size_t size)
{
	for (uint32_t at = hash;; at++) {
		uint32_t *place = &counter->index[at % INDEX_SIZE];
		const struct entry *entry;

		if (!*place)
			return place;
		if (*place / INDEX_SIZE != hash / INDEX_SIZE)
			continue;
		entry = &counter->entries[*place % INDEX_SIZE - 1];
		if (entry->size == size && !memcmp(counter->text + entry->offset, key, size))
			return place;
	}
}

static void append(struct key_counter *counter, struct entry entry, const char *key)
{
	uint32_t *place = find(counter, entry.hash, key, entry.size);

	entry.offset = counter->text_size;
	memmove(counter->text + entry.offset, key, entry.size);
	counter->text_size += entry.size;
	counter->entries[counter->count++] = entry;
	*place = entry.hash - entry.hash % INDEX_SIZE + counter->count;
}

/* Raises the error until the keys that stand above it take at most half of the room. */
static void raise_error(struct key_counter *counter)
{
	for (uint64_t step = 1;; step += step / 2 + 1) {
		size_t count = 0, size = 0;

		for (uint32_t i = 0; i < counter->count; i++) {
			const struct entry *entry = &counter->entries[i];

			if (entry->count + entry->missed > counter->error + step) {
				count++;
				size += entry->size;
			}
		}
		if (count <= MAX_ENTRIES / 2 && size <= TEXT_SIZE / 2) {
			counter->error += step;
			return;
		}
	}
}

static void forget_rare_keys(struct key_counter *counter)
{
	uint32_t count = counter->count;

	raise_error(counter);
	memset(counter->index, 0, sizeof(counter->index));
	counter->count = counter->text_size = 0;
	for (uint32_t i = 0; i < count; i++) {
		struct entry entry = counter->entries[i];

		if (entry.count + entry.missed > counter->error)
			append(counter, entry, counter->text + entry.offset);
	}
}

void key_counter_add(struct key_counter *counter, const char *key, size_t size)
{
	uint32_t hash = XXH3_64bits(key, size), place = *find(counter, hash, key, size);

	if (place) {
		counter->entries[place % INDEX_SIZE - 1].count++;
		return;
	}
	if (counter->count == MAX_ENTRIES || counter->text_size + size > TEXT_SIZE)
		forget_rare_keys(counter);
	append(counter,
	       (struct entry){ .count = 1, .missed = counter->error, .hash = hash, .size = size },
	       key);
}

uint64_t key_counter_error(const struct key_counter *counter)
{
	return counter->error;
}

size_t key_counter_top(const struct key_counter *counter, struct counted_key *top, size_t most)
{
	size_t count = 0;

	for (uint32_t i = 0; i < counter->count; i++) {
		const struct entry *entry = &counter->entries[i];
		size_t at = count < most ? count++ : most;

		for (; at && top[at - 1].count < entry->count; at--)
			if (at < most)
				top[at] = top[at - 1];
		if (at < most)
			top[at] = (struct counted_key){ counter->text + entry->offset, entry->size,
							entry->count };
	}
	return count;
}
