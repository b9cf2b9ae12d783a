#include "dataplane/nat/table.h"

#include <endian.h>
#include <netinet/in.h>
#include <string.h>

enum {
	TRIES_IN_TURN = 4,
	TRIES_FOR_SPENT = 16,
	TRIES = 256
};

int nat_table_map(struct nat_table *table, const struct dataplane *dp, struct array_map *maps,
		  struct error *err)
{
	uint32_t size = maps[LB_NAT_RECORDS].entries;

	for (int i = LB_NAT_INDEX; i <= LB_NAT_SHORTCUTS; i++) {
		int result = maps[i].memory || !maps[i].entries ? 0 : array_map_all(&maps[i], err);

		if (result)
			return result;
	}
	*table = (struct nat_table){
		.index = maps[LB_NAT_INDEX].memory,
		.records = maps[LB_NAT_RECORDS].memory,
		.tails = maps[LB_NAT_TAILS].memory,
		.shortcuts = maps[LB_NAT_SHORTCUTS].memory,
		.shortcut_pairs = maps[LB_NAT_SHORTCUTS].entries,
		.size = size,
		.buckets = lb_nat_buckets(size),
		.mask = lb_nat_mask(size),
		.header = dataplane_header(dp),
		.tick = dataplane_now(dp) >> LB_TICK_SHIFT,
	};
	return 0;
}

bool nat_table_open(struct nat_table *table, struct dataplane *dp)
{
	struct feature_maps *own = &dp->maps.features[LB_FEATURE_NAT];
	struct error ignored;

	return own->on && !nat_table_map(table, dp, own->now, &ignored);
}

static uint64_t state_of(const struct lb_nat_record *record)
{
	return __atomic_load_n(&record->state, __ATOMIC_ACQUIRE);
}

static bool swap_state(struct lb_nat_record *record, uint64_t from, uint64_t to)
{
	return __sync_bool_compare_and_swap(&record->state, from, to);
}

static uint32_t idle_ticks(const struct nat_table *table, const struct lb_nat_record *record)
{
	return table->header->idle_ticks[record->service_id % LB_SERVICE_IDS]
					[record->state & LB_NAT_UDP ? LB_UDP : LB_TCP] +
	       record->lag;
}

uint32_t nat_table_weakness(const struct nat_table *table, const struct lb_nat_record *record)
{
	return lb_nat_weakness(record->state, table->tick, idle_ticks(table, record));
}

static bool is_dead(const struct nat_table *table, const struct lb_nat_record *record)
{
	return lb_nat_age(record->state, table->tick) >
	       lb_nat_lifetime(record->state, idle_ticks(table, record));
}

static const struct lb_nat_tail no_tail;

/* Of a record in any state. False if it is free, or has changed hands meanwhile. */
static bool copy(const struct nat_table *table, uint32_t number, struct nat_entry *out)
{
	const struct lb_nat_record *record = &table->records[number];
	uint64_t state = state_of(record);
	const struct lb_nat_tail *tail = table->tails ? &table->tails[number] : &no_tail;

	if (!state)
		return false;
	out->record = *record;
	out->number = number;
	for (int side = 0; side < LB_NAT_SIDES; side++)
		lb_nat_tuple_of(&out->record, tail, state & LB_NAT_KIND, side, &out->tuples[side]);
	__atomic_thread_fence(__ATOMIC_ACQUIRE);
	out->record.state = state_of(record);
	return !((state ^ out->record.state) & (LB_NAT_KIND | LB_NAT_LIVE | LB_NAT_OWNED)) &&
	       out->record.ports[LB_NAT_CLIENT] == record->ports[LB_NAT_CLIENT];
}

static bool is_live(const struct nat_table *table, const struct nat_entry *entry)
{
	return entry->record.state & LB_NAT_LIVE && !is_dead(table, &entry->record);
}

bool nat_table_read(const struct nat_table *table, uint32_t number, struct nat_entry *out)
{
	return copy(table, number, out) && is_live(table, out);
}

static uint64_t hash_of(const struct nat_table *table, const struct lb_nat_tuple *tuple)
{
	return lb_nat_hash(&table->header->secret, tuple);
}

static uint32_t *bucket_of(const struct nat_table *table, uint64_t hash)
{
	return table->index[lb_nat_bucket_of(hash, table->buckets)].entries;
}

/* A record other than `except` that has the tuple, in any state. */
static bool search(const struct nat_table *table, const struct lb_nat_tuple *tuple, uint32_t except,
		   struct nat_entry *out)
{
	uint64_t hash = hash_of(table, tuple);
	const uint32_t *ways = bucket_of(table, hash);
	uint32_t print = lb_nat_entry(hash, table->mask, 0);

	for (int way = 0; way < LB_NAT_WAYS; way++) {
		uint32_t number = __atomic_load_n(&ways[way], __ATOMIC_RELAXED) ^ print;

		if (number < table->size && number != except && copy(table, number, out) &&
		    (lb_nat_same(tuple, &out->tuples[LB_NAT_CLIENT]) ||
		     lb_nat_same(tuple, &out->tuples[LB_NAT_BACKEND])))
			return true;
	}
	return false;
}

bool nat_table_find(const struct nat_table *table, const struct lb_nat_tuple *tuple,
		    struct nat_entry *out)
{
	return search(table, tuple, 0, out) && is_live(table, out);
}

/* Changes the first entry that is `from`, in the order of a search. */
static bool swap_entry(const struct nat_table *table, uint64_t hash, uint32_t from, uint32_t to)
{
	uint32_t *ways = bucket_of(table, hash);

	for (uint32_t step = 0; step < LB_NAT_WAYS; step++) {
		uint32_t *way = &ways[(hash ^ step) % LB_NAT_WAYS];

		if (__atomic_load_n(way, __ATOMIC_RELAXED) == from &&
		    __sync_bool_compare_and_swap(way, from, to))
			return true;
	}
	return false;
}

static struct lb_nat_shortcut *find_shortcut(const struct nat_table *table,
					     const struct lb_nat_tuple *tuple)
{
	uint64_t tag = lb_nat_tag(&table->header->secret, tuple);
	uint64_t hash = hash_of(table, tuple);

	for (int i = 0; table->shortcuts && i < 4; i++) {
		struct lb_nat_shortcut *shortcut =
			&table->shortcuts[lb_nat_pair_of(hash, table->shortcut_pairs, i < 2)]
				 .pair[i % 2];

		if (__atomic_load_n(&shortcut->tag, __ATOMIC_RELAXED) == tag)
			return shortcut;
	}
	return NULL;
}

void nat_table_end_shortcuts(const struct nat_table *table, const struct nat_entry *entry)
{
	struct lb_nat_shortcut *shortcut;

	for (int side = 0; table->records[entry->number].lag && side < LB_NAT_SIDES; side++)
		while ((shortcut = find_shortcut(table, &entry->tuples[side])))
			__sync_bool_compare_and_swap(
				&shortcut->tag,
				lb_nat_tag(&table->header->secret, &entry->tuples[side]), 0);
}

int64_t nat_table_idle(const struct nat_table *table, const struct nat_entry *entry)
{
	int64_t age = lb_nat_age(entry->record.state, table->tick), idle = age;
	uint64_t seen = table->tick - age;

	for (int side = 0; entry->record.lag && side < LB_NAT_SIDES; side++) {
		const struct lb_nat_shortcut *shortcut = find_shortcut(table, &entry->tuples[side]);
		int16_t later = shortcut ? shortcut->glimpse - (seen >> LB_NAT_GLIMPSE_SHIFT) : 0;

		/* One that ended before the record was last seen is of no account. */
		if (shortcut && (int32_t)(shortcut->until - seen) >= 0 &&
		    age - later * (1 << LB_NAT_GLIMPSE_SHIFT) < idle)
			idle = age - later * (1 << LB_NAT_GLIMPSE_SHIFT);
	}
	return idle;
}

static void unindex(const struct nat_table *table, const struct nat_entry *entry, uint32_t number)
{
	for (int side = 0; side < LB_NAT_SIDES; side++) {
		uint64_t hash = hash_of(table, &entry->tuples[side]);

		swap_entry(table, hash, lb_nat_entry(hash, table->mask, number), 0);
	}
}

static uint64_t owned(const struct nat_table *table, uint64_t kind)
{
	return lb_nat_state(table->tick, 0, LB_NAT_OWNED | (kind & LB_NAT_KIND));
}

static bool seize(const struct nat_table *table, const struct nat_entry *entry, uint64_t to)
{
	if (!swap_state(&table->records[entry->number], entry->record.state,
			owned(table, entry->record.state)))
		return false;
	nat_table_end_shortcuts(table, entry);
	unindex(table, entry, entry->number);
	return swap_state(&table->records[entry->number], owned(table, entry->record.state), to);
}

bool nat_table_retire(const struct nat_table *table, const struct nat_entry *entry)
{
	return seize(table, entry, 0);
}

bool nat_table_update(const struct nat_table *table, const struct nat_entry *entry, uint64_t state)
{
	if (!swap_state(&table->records[entry->number], entry->record.state, state))
		return false;
	nat_table_end_shortcuts(table, entry);
	return true;
}

/* The number of a record that is now ours, in the given state; or 0. */
static uint32_t find_room(const struct nat_table *table, uint64_t state)
{
	uint32_t *hand = &lb_nat_control(table->header)->hand, turn = 0;

	for (uint32_t try = 0; try < TRIES; try++) {
		struct nat_entry victim;
		uint32_t number;

		turn = try < TRIES_IN_TURN ? __sync_fetch_and_add(hand, 1)
					   : lb_mix(turn + try) >> 32;
		number = 1 + turn % (table->size - 1);
		if (swap_state(&table->records[number], 0, state))
			return number;
		if (copy(table, number, &victim) &&
		    nat_table_weakness(table, &victim.record) >=
			    (try < TRIES_FOR_SPENT ? LB_NAT_SPENT : 1) &&
		    seize(table, &victim, state))
			return number;
	}
	return 0;
}

static void fill(const struct nat_table *table, const struct nat_entry *entry, uint32_t number)
{
	struct lb_nat_record record = entry->record;

	for (int side = 0; side < LB_NAT_SIDES; side++) {
		record.addresses[side] = entry->tuples[side].addresses[0];
		record.ports[side] = entry->tuples[side].ports;
		if (table->tails && record.state & LB_NAT_IP6)
			memcpy(table->tails[number].addresses[side],
			       &entry->tuples[side].addresses[1], sizeof(*table->tails->addresses));
	}
	record.state = owned(table, record.state);
	table->records[number] = record;
}

/* A record that has timed out is taken out of the way. */
static bool enter(const struct nat_table *table, const struct lb_nat_tuple *tuple, uint32_t number)
{
	uint64_t hash = hash_of(table, tuple);
	struct nat_entry other;

	if (!swap_entry(table, hash, 0, lb_nat_entry(hash, table->mask, number)))
		return false;
	return !search(table, tuple, number, &other) ||
	       (is_dead(table, &other.record) && nat_table_retire(table, &other));
}

bool nat_table_insert(const struct nat_table *table, const struct nat_entry *entry)
{
	uint64_t ours = owned(table, entry->record.state);
	uint32_t number = find_room(table, ours);

	if (!number)
		return false;
	fill(table, entry, number);
	if (enter(table, &entry->tuples[LB_NAT_CLIENT], number) &&
	    enter(table, &entry->tuples[LB_NAT_BACKEND], number))
		return swap_state(&table->records[number], ours, entry->record.state);
	unindex(table, entry, number);
	swap_state(&table->records[number], ours, 0);
	return false;
}

void nat_table_prefetch(const struct nat_table *table, const struct nat_entry *entry)
{
	for (int side = 0; side < LB_NAT_SIDES; side++) {
		const uint32_t *ways = bucket_of(table, hash_of(table, &entry->tuples[side]));

		__builtin_prefetch(ways);
		__builtin_prefetch(ways + LB_NAT_WAYS / 2);
	}
}

struct lb_nat_tuple nat_tuple(uint8_t protocol, const struct endpoint *source,
			      const struct endpoint *destination)
{
	size_t size = address_size(&source->address);
	struct lb_nat_tuple tuple = {
		.ports = htobe16(source->port) | (uint32_t)htobe16(destination->port) << 16,
		.kind = (protocol == IPPROTO_UDP ? LB_NAT_UDP : 0) |
			(source->address.family == AF_INET6 ? LB_NAT_IP6 : 0),
	};

	memcpy(tuple.addresses, source->address.bytes, size);
	memcpy((uint8_t *)tuple.addresses + size, destination->address.bytes, size);
	return tuple;
}

static struct endpoint end_of(const struct lb_nat_tuple *tuple, int which)
{
	struct endpoint end = { .port = be16toh(tuple->ports >> 16 * which) };
	const uint8_t *bytes = (const uint8_t *)tuple->addresses;

	end.address.family = tuple->kind & LB_NAT_IP6 ? AF_INET6 : AF_INET;
	if (tuple->kind & LB_NAT_IP6)
		memcpy(end.address.bytes, bytes + 16 * which, 16);
	else
		memcpy(end.address.bytes, bytes + 4 * which, 4);
	return end;
}

struct endpoint nat_tuple_source(const struct lb_nat_tuple *tuple)
{
	return end_of(tuple, 0);
}

struct endpoint nat_tuple_destination(const struct lb_nat_tuple *tuple)
{
	return end_of(tuple, 1);
}
