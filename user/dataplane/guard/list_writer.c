#include "dataplane/guard/list_writer.h"

#include <string.h>

#include "guard_layout.h"

static struct guard_key key_of(const struct prefix *prefix)
{
	__u64 words[2];

	memcpy(words, prefix->address.bytes, sizeof(words));
	return guard_key_of(prefix->address.family == AF_INET ? 4 : 6, words);
}

static uint64_t lead_of(const struct prefix *prefix)
{
	return prefix->address.family == AF_INET ? key_of(prefix).low : key_of(prefix).high;
}

static size_t most_buckets(size_t count)
{
	return count / 2 + 2;
}

static size_t entries_offset(size_t buckets)
{
	size_t end = sizeof(struct guard_list) + (buckets + 1) * sizeof(uint32_t);

	return (end + sizeof(struct guard_key) - 1) & -sizeof(struct guard_key);
}

static size_t entries_size(size_t count, bool ipv6)
{
	return count * (ipv6 ? sizeof(struct guard_key) + 1 : sizeof(uint64_t));
}

size_t guard_list_size(size_t ipv4_count, size_t ipv6_count)
{
	return entries_offset(most_buckets(ipv4_count)) + entries_size(ipv4_count, false) +
	       entries_offset(most_buckets(ipv6_count)) + entries_size(ipv6_count, true) +
	       2UL * LB_LINE;
}

static struct guard_list head_of(const struct prefix *items, size_t count)
{
	struct guard_list head = { .first = lead_of(items) };
	uint64_t span = lead_of(&items[count - 1]) - head.first;

	while (span >> head.shift >= most_buckets(count))
		head.shift++;
	head.last_bucket = span >> head.shift;
	head.entries = entries_offset(head.last_bucket + 1);
	head.lengths = head.entries + count * sizeof(struct guard_key);
	return head;
}

static void write_index(struct guard_list *list, const struct prefix *items, size_t count)
{
	uint32_t *index = (uint32_t *)(list + 1), bucket = 0;

	for (size_t i = 0; i < count; i++)
		for (; bucket <= (lead_of(&items[i]) - list->first) >> list->shift; bucket++)
			index[bucket] = i;
	index[bucket] = count;
}

static void write_entries(struct guard_list *list, const struct prefix *items, size_t count)
{
	uint8_t *start = (uint8_t *)list;

	for (size_t i = 0; i < count; i++) {
		struct guard_key key = key_of(&items[i]);

		if (items[i].address.family == AF_INET) {
			((uint64_t *)(start + list->entries))[i] = key.low << 8 | items[i].length;
		} else {
			((struct guard_key *)(start + list->entries))[i] = key;
			start[list->lengths + i] = items[i].length;
		}
	}
}

uint32_t guard_list_write(struct parts *parts, const struct prefix_list *list, bool ipv6)
{
	const struct prefix *items = list->items + (ipv6 ? list->ipv4_count : 0);
	size_t count = ipv6 ? list->count - list->ipv4_count : list->ipv4_count;
	uint64_t key = list->digest + ipv6;
	uint32_t offset = count ? parts_keep(parts, key) : 0;
	struct guard_list head, *written;

	if (offset || !count)
		return offset;
	head = head_of(items, count);
	offset = parts_add(parts, key, head.entries + entries_size(count, ipv6));
	if (!offset)
		return 0;
	written = parts_at(parts, offset);
	*written = head;
	write_index(written, items, count);
	write_entries(written, items, count);
	return offset;
}
