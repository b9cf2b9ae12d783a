/* Measures tables. Floating point appears only in figures for people, never in a table. */
#include "ring/movement.h"

#include <errno.h>
#include <math.h>
#include <stdlib.h>
#include <string.h>

struct change {
	int32_t slots; /* gained */
	bool stays, falls, rises;
};

static uint64_t total_weight(const uint16_t *weights, size_t count)
{
	uint64_t total = 0;

	for (size_t i = 0; i < count; i++)
		total += weights[i];
	return total;
}

static void compare_shares(const uint16_t *before, const uint16_t *after, size_t count,
			   struct change *changes)
{
	uint64_t total_before = total_weight(before, count);
	uint64_t total_after = total_weight(after, count);

	for (size_t i = 0; i < count; i++) {
		changes[i].stays = before[i] && after[i];
		changes[i].falls = after[i] * total_before < before[i] * total_after;
		changes[i].rises = after[i] * total_before > before[i] * total_after;
	}
}

int ring_movement(const struct ring_side *before, const struct ring_side *after, uint32_t size,
		  size_t count, struct ring_movement *out)
{
	/* The last entry stands for nobody. */
	struct change *changes = calloc(count + 1, sizeof(*changes));

	if (!changes)
		return -ENOMEM;
	compare_shares(before->weights, after->weights, count, changes);
	*out = (struct ring_movement){ 0 };
	for (uint32_t slot = 0; slot < size; slot++) {
		uint16_t from = before->table[slot], to = after->table[slot];
		struct change *giver = &changes[from < count ? from : count];
		struct change *taker = &changes[to < count ? to : count];

		if (from == to)
			continue;
		giver->slots--;
		taker->slots++;
		out->moved++;
		out->needless += giver->stays && taker->stays && !(giver->falls && taker->rises);
	}
	for (size_t i = 0; i <= count; i++)
		out->least += changes[i].slots > 0 ? changes[i].slots : 0;
	free(changes);
	return 0;
}

void ring_count_slots(const uint16_t *table, uint32_t size, uint32_t *slots, size_t count)
{
	memset(slots, 0, count * sizeof(*slots));
	for (uint32_t slot = 0; slot < size; slot++)
		if (table[slot] < count)
			slots[table[slot]]++;
}

struct ring_balance ring_balance(const uint32_t *slots, const uint16_t *weights, size_t count)
{
	struct ring_balance balance = { .idlest = INFINITY };
	double total = total_weight(weights, count), size = 0, squares = 0, members = 0;

	for (size_t i = 0; i < count; i++)
		size += slots[i];
	if (!size || !total)
		return (struct ring_balance){ 0 };
	for (size_t i = 0; i < count; i++) {
		double load;

		if (!weights[i])
			continue;
		load = slots[i] * total / (size * weights[i]);
		balance.busiest = fmax(balance.busiest, load);
		balance.idlest = fmin(balance.idlest, load);
		squares += (load - 1) * (load - 1);
		members++;
	}
	balance.deviation = sqrt(squares / members);
	return balance;
}
