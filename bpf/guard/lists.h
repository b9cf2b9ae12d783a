/* Finds a client in the lists of a service. No comparison of the search is a branch, which would
 * give the verifier 2^21 paths to follow and the CPU as many chances to guess wrong. */
#pragma once

#include "../maps.h"
#include "guard_layout.h"

/* What lists_check() gives. */
enum {
	LISTS_RULE_MASK = 0xff,
	LISTS_LENGTH_SHIFT = 8, /* of the prefix that denies */
	NOT_LISTED = -1
};

/* Enough for most buckets, and always taken: the CPU then guesses the end of the search. */
enum {
	USUAL_STEPS = 3
};

/* 1 if a - b - borrow is negative. */
LB_INLINE __u64 borrows(__u64 a, __u64 b, __u64 borrow)
{
	__u64 top = (~a & b) | (~(a ^ b) & (a - b - borrow));

	OPAQUE(top);
	return top >> 63;
}

/* The index of the last entry that does not start after the key, or else of the first. */
LB_INLINE __u64 list_search(__u64 entries, __u64 at, __u64 count, struct guard_key key, __u8 family)
{
#pragma nounroll
	for (int step = 0; step < GUARD_SEARCH_STEPS && (step < USUAL_STEPS || count > 1); step++) {
		const struct guard_key *entry;
		__u64 half = count / 2, before;

		if (!ARENA_FIND(entries + (at + half) * (family == 4 ? 8 : 16), &entry))
			break;
		before = family == 4
				 ? ((key.low << 8 | 0xff) - entry->high) >> 63
				 : borrows(key.high, entry->high, borrows(key.low, entry->low, 0));
		OPAQUE(before);
		at += half & (before - 1);
		count -= half;
	}
	return at;
}

LB_INLINE bool same_start(__u64 a, __u64 b, __s64 bits)
{
	return bits <= 0 || !((a ^ b) >> (bits >= 64 ? 0 : 64 - bits));
}

/* The length of the prefix that holds the key, or NOT_LISTED. */
LB_INLINE int list_find(__u64 offset, struct guard_key key, __u8 family)
{
	__u64 lead = family == 4 ? key.low : key.high, bucket, at;
	const struct guard_list *list;
	const struct guard_key *entry;
	const __u32 *index;
	const __u8 *length;

	if (!offset || !ARENA_FIND(offset, &list) || lead < list->first)
		return NOT_LISTED;
	bucket = (lead - list->first) >> (list->shift & 63);
	if (bucket > list->last_bucket)
		bucket = list->last_bucket;
	if (!ARENA_FIND(offset + sizeof(*list) + bucket * sizeof(*index), &index))
		return NOT_LISTED;
	at = index[0] ? index[0] - 1 : 0; /* the last before the bucket may reach into it */
	at = list_search(offset + list->entries, at, index[1] - at, key, family);
	if (!ARENA_FIND(offset + list->entries + at * (family == 4 ? 8 : 16), &entry))
		return NOT_LISTED;
	if (family == 4)
		return (entry->high >> 8 ^ key.low) >> (32 - (__u8)entry->high) ? NOT_LISTED
										: (__u8)entry->high;
	if (!ARENA_FIND(offset + list->lengths + at, &length) ||
	    !same_start(entry->high, key.high, *length) ||
	    !same_start(entry->low, key.low, *length - 64))
		return NOT_LISTED;
	return *length;
}

/* `family` is a constant. */
LB_INLINE int list_check(__u64 at, struct guard_key key, __u8 family)
{
	const struct guard_check *check;
	int length;

	if (!ARENA_FIND(at, &check))
		return GUARD_NO_RULE;
	length = list_find(check->list, key, family);
	if (check->rule >= GUARD_ALLOW)
		return length == NOT_LISTED ? check->rule : GUARD_NO_RULE;
	return length == NOT_LISTED ? GUARD_NO_RULE : check->rule | length << LISTS_LENGTH_SHIFT;
}

LB_STEP list_check4(__u32 at, __u64 low)
{
	return list_check(at, (struct guard_key){ 0, low }, 4);
}

LB_STEP list_check6(__u32 at, __u64 high, __u64 low)
{
	return list_check(at, (struct guard_key){ high, low }, 6);
}

LB_INLINE int list_check_any(__u32 at, __u8 family, struct guard_key key)
{
	return family == 4 ? list_check4(at, key.low) : list_check6(at, key.high, key.low);
}

/* Makes the checks that follow the one at `at`. */
LB_STEP lists_check_rest(__u32 at, __u32 family, __u64 high, __u64 low)
{
	int refusal = GUARD_NO_RULE;

#pragma nounroll
	for (int i = GUARD_NO_RULE + 2; !refusal && i < GUARD_RULES; i++) {
		const struct guard_check *check;

		at += sizeof(*check);
		if (!ARENA_FIND(at, &check) || !check->rule)
			break;
		refusal = list_check_any(at, family, (struct guard_key){ high, low });
	}
	return refusal;
}

/* The rule that refuses the client, or GUARD_NO_RULE. A lone list takes one call. */
LB_INLINE __u32 lists_check(const struct guard_rules *rules, __u8 family, const __u64 client[2])
{
	const struct guard_check *checks = family == 4 ? rules->checks[0] : rules->checks[1];
	struct guard_key key = guard_key_of(family, client);
	__u32 refusal;

	if (!checks[0].rule)
		return GUARD_NO_RULE;
	refusal = list_check_any(arena_offset(checks), family, key);
	if (!refusal && RARELY(checks[1].rule))
		refusal = lists_check_rest(arena_offset(checks), family, key.high, key.low);
	return refusal;
}
