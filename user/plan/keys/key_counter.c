/* A key is found by its 128-bit hash, since the set's keys have one size. */
#include "plan/keys/key_counter.h"

#include <stdlib.h>
#include <string.h>
#include <xxhash.h>

#include "lib/item_set.h"

enum {
	MAX_ENTRIES = 1 << 20,
	MAX_TEXT = 64 << 20
};

struct entry {
	XXH128_hash_t hash;
	uint64_t count;
	uint64_t missed; /* how often it may have come before it was last forgotten */
	uint32_t size;
	char text[];
};

struct key_counter {
	struct item_set entries; /* in order of arrival */
	size_t text_size;
	uint64_t error;
};

struct key_counter *key_counter_new(void)
{
	struct key_counter *counter = calloc(1, sizeof(*counter));

	if (counter)
		counter->entries.key_size = sizeof(XXH128_hash_t);
	return counter;
}

void key_counter_free(struct key_counter *counter)
{
	if (counter)
		item_set_clear(&counter->entries, free);
	free(counter);
}

/* Raises the error until the keys that stand above it take at most half of the room. */
static void raise_error(struct key_counter *counter)
{
	for (uint64_t step = 1;; step += step / 2 + 1) {
		size_t count = 0, size = 0;

		for (size_t i = 0; i < counter->entries.count; i++) {
			const struct entry *entry = counter->entries.items[i];

			if (entry->count + entry->missed > counter->error + step) {
				count++;
				size += entry->size;
			}
		}
		if (count <= MAX_ENTRIES / 2 && size <= MAX_TEXT / 2) {
			counter->error += step;
			return;
		}
	}
}

static bool keep_if_frequent(void *item, void *context)
{
	struct key_counter *counter = context;
	struct entry *entry = item;

	if (entry->count + entry->missed > counter->error)
		return true;
	counter->text_size -= entry->size;
	free(entry);
	return false;
}

static struct entry *add_entry(struct key_counter *counter, XXH128_hash_t hash, const char *key,
			       size_t size)
{
	struct entry *entry;

	if (counter->entries.count == MAX_ENTRIES || counter->text_size + size > MAX_TEXT) {
		raise_error(counter);
		item_set_retain(&counter->entries, keep_if_frequent, counter);
	}
	entry = item_set_obtain(&counter->entries, &hash, sizeof(*entry) + size);
	if (!entry)
		return NULL;
	entry->missed = counter->error;
	entry->size = size;
	memcpy(entry->text, key, size);
	counter->text_size += size;
	return entry;
}

void key_counter_add(struct key_counter *counter, const char *key, size_t size)
{
	XXH128_hash_t hash = XXH3_128bits(key, size);
	struct entry *entry =
		item_set_find(&counter->entries, &hash) ?: add_entry(counter, hash, key, size);

	if (entry)
		entry->count++;
	else
		counter->error++; /* without memory, the key goes uncounted */
}

uint64_t key_counter_error(const struct key_counter *counter)
{
	return counter->error;
}

size_t key_counter_top(const struct key_counter *counter, struct counted_key *top, size_t most)
{
	size_t count = 0;

	for (size_t i = 0; i < counter->entries.count; i++) {
		const struct entry *entry = counter->entries.items[i];
		size_t at = count < most ? count++ : most;

		for (; at && top[at - 1].count < entry->count; at--)
			if (at < most)
				top[at] = top[at - 1];
		if (at < most)
			top[at] = (struct counted_key){ entry->text, entry->size, entry->count };
	}
	return count;
}
