/* The ids that share a place for seed 0 form a group. Each group, the largest first, gets the first
 * seed that takes all of its ids to free places. */
#include "dataplane/draft/quic_ids.h"

#include <stdlib.h>
#include <string.h>

/* Far more than any table needs: it only ends the search for two ids with one key. */
enum {
	MOST_SEEDS = 1 << 22
};

struct quic_id {
	uint64_t key;
	uint32_t value;
	uint16_t home, group_size;
};

static size_t list_ids(struct draft *draft, struct quic_id *ids)
{
	size_t count = 0;

	for (size_t i = 0; i < draft->service->backend_count; i++) {
		const struct config_backend *backend = &draft->service->backends[i];
		bool takes_new = draft->usable[i] && backend->weight;
		__u64 id[2] = { 0 };

		if (!backend->quic_id_size)
			continue;
		memcpy(id, backend->quic_id, backend->quic_id_size);
		draft->head.quic_id_size = backend->quic_id_size;
		ids[count++] = (struct quic_id){
			.key = lb_quic_key(id),
			.value = draft->seat_of[i] | (takes_new ? 0 : LB_QUIC_NO_NEW),
		};
	}
	return count;
}

static int by_group(const void *first, const void *second)
{
	const struct quic_id *a = first, *b = second;

	return a->group_size != b->group_size ? b->group_size - a->group_size : a->home - b->home;
}

/* Leaves the table as it was if a place is taken. */
static bool try_seed(struct lb_pair *table, size_t count, const struct quic_id *group,
		     uint32_t seed)
{
	size_t placed = 0;

	for (; placed < group->group_size; placed++) {
		struct lb_pair *place = &table[lb_quic_place(group[placed].key, seed, count)];

		if (place->value)
			break;
		place->key = group[placed].key;
		place->value = group[placed].value;
	}
	if (placed == group->group_size)
		return true;
	while (placed--)
		table[lb_quic_place(group[placed].key, seed, count)].value = 0;
	return false;
}

static void sort_into_groups(struct quic_id *ids, size_t count)
{
	uint16_t sizes[CONFIG_MAX_BACKENDS];

	memset(sizes, 0, count * sizeof(*sizes));
	for (size_t i = 0; i < count; i++)
		sizes[ids[i].home = lb_quic_place(ids[i].key, 0, count)]++;
	for (size_t i = 0; i < count; i++)
		ids[i].group_size = sizes[ids[i].home];
	qsort(ids, count, sizeof(*ids), by_group);
}

void draft_quic_ids(struct draft *draft)
{
	struct quic_id ids[CONFIG_MAX_BACKENDS];
	size_t count = list_ids(draft, ids);

	draft->head.quic_count = count;
	memset(draft->quic, 0, count * sizeof(*draft->quic));
	sort_into_groups(ids, count);
	for (size_t i = 0; i < count; i += ids[i].group_size) {
		uint32_t seed = 0;

		while (seed < MOST_SEEDS && !try_seed(draft->quic, count, &ids[i], seed))
			seed++;
		draft->quic[ids[i].home].span = seed;
	}
}
