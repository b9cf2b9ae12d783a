/* Records as connections that mean the same on any host: for `flows`, and to and from peers. */
#include <netinet/in.h>
#include <string.h>

#include "dataplane/nat/state.h"

enum {
	SCAN_RECORDS = 65536,
	IMPORT_BATCH = 16,
	PROGRESS = 255,
	NANOSECONDS_IN_MS = 1000000,
};

_Static_assert((int)NAT_ANSWERED == (int)LB_NAT_ANSWERED && (int)NAT_OPEN == (int)LB_NAT_OPEN &&
		       (int)NAT_CLIENT_FIN == (int)LB_NAT_CLIENT_FIN &&
		       (int)NAT_BACKEND_FIN == (int)LB_NAT_BACKEND_FIN &&
		       (int)NAT_RESET == (int)LB_NAT_RESET &&
		       (int)NAT_PROXY == (int)LB_NAT_PROXIED &&
		       (int)NAT_HEADER_DUE == (int)LB_NAT_HEADER_DUE &&
		       (int)NAT_REMOTE == (int)LB_NAT_REMOTE,
	       "progress is the low byte of a record's state");

const char *nat_state_name(const struct nat_connection *connection)
{
	if (lb_nat_is_closed(connection->progress))
		return "closed";
	if (connection->progress & LB_NAT_FINS)
		return "closing";
	return connection->progress & NAT_OPEN || connection->protocol == IPPROTO_UDP ? "open"
										      : "opening";
}

static bool describe(const struct dataplane *dp, const struct nat_table *table,
		     const struct nat_entry *entry, struct nat_devices *devices,
		     struct nat_connection *out)
{
	const struct lb_nat_record *record = &entry->record;
	struct nat_seat seat;
	int member = nat_seat_find(dp, entry, &seat) ? nat_seat_member(dp, &seat) : -1;

	if (member < 0)
		return false;
	*out = (struct nat_connection){
		.service = seat.service,
		.backend = member,
		.protocol = record->state & LB_NAT_UDP ? IPPROTO_UDP : IPPROTO_TCP,
		.progress = record->state & PROGRESS,
		.client = nat_tuple_source(&entry->tuples[LB_NAT_CLIENT]),
		.destination = nat_tuple_destination(&entry->tuples[LB_NAT_CLIENT]),
		.source = nat_tuple_destination(&entry->tuples[LB_NAT_BACKEND]),
		.target = nat_tuple_source(&entry->tuples[LB_NAT_BACKEND]),
		.idle_ms = nat_table_idle(table, entry) * (1 << LB_TICK_SHIFT) / NANOSECONDS_IN_MS,
		.stream_start = record->stream_start,
		.way_back.tags = { record->way.tags[0], record->way.tags[1] },
	};
	if (out->idle_ms < 0 && !(record->state & LB_NAT_REMOTE))
		out->idle_ms = 0; /* our clock moves in larger steps than the program's */
	memcpy(out->way_back.mac, record->way.macs + 6, 6);
	memcpy(out->way_back.interface, nat_device_by_index(devices, record->way.ifindex)->name,
	       IF_NAMESIZE);
	return true;
}

size_t nat_scan(struct dataplane *dp, struct nat_cursor *cursor, struct nat_connection *out,
		size_t room)
{
	struct nat_devices devices = { 0 };
	struct nat_table table;
	struct nat_entry entry;
	size_t count = 0;

	cursor->done = true;
	if (!nat_table_open(&table, dp))
		return 0;
	if (cursor->table != table.size)
		*cursor = (struct nat_cursor){ .table = table.size };
	for (uint32_t left = SCAN_RECORDS; left && count < room && cursor->next < table.size;
	     left--)
		count += nat_table_read(&table, cursor->next++, &entry) &&
			 describe(dp, &table, &entry, &devices, &out[count]);
	cursor->done = cursor->next >= table.size;
	return count;
}

bool nat_lookup(struct dataplane *dp, uint8_t protocol, const struct endpoint *client,
		const struct endpoint *destination, struct nat_connection *out)
{
	struct lb_nat_tuple tuple = nat_tuple(protocol, client, destination);
	struct nat_table table;
	struct nat_entry entry;

	return nat_table_open(&table, dp) && nat_table_find(&table, &tuple, &entry) &&
	       lb_nat_same(&tuple, &entry.tuples[LB_NAT_CLIENT]) &&
	       describe(dp, &table, &entry, &(struct nat_devices){ 0 }, out);
}

/* A bit is cleared before its record is read, so a later change sets it again. */
size_t nat_changes(struct dataplane *dp, struct nat_connection *out, size_t room)
{
	struct nat_devices devices = { 0 };
	struct nat_table table;
	struct nat_entry entry;
	uint32_t words, *next;
	size_t count = 0;

	if (!nat_table_open(&table, dp))
		return 0;
	words = (table.size + 63) / 64;
	next = &nat_state(dp)->changes_next;
	for (uint32_t left = words; left && count < room; left--) {
		__u64 *word, bits;

		*next = *next + 1 < words ? *next + 1 : 0;
		word = &nat_table_changes(&table)[*next];
		if (!__atomic_load_n(word, __ATOMIC_RELAXED))
			continue;
		for (bits = __atomic_exchange_n(word, 0, __ATOMIC_ACQ_REL); bits && count < room;
		     bits &= bits - 1)
			count += nat_table_read(&table, *next * 64 + __builtin_ctzll(bits),
						&entry) &&
				 describe(dp, &table, &entry, &devices, &out[count]);
		if (bits)
			__atomic_fetch_or(word, bits, __ATOMIC_RELAXED);
	}
	return count;
}

static bool is_of_one_family(const struct nat_connection *connection)
{
	uint8_t family = connection->client.address.family;

	return (family == AF_INET || family == AF_INET6) &&
	       connection->destination.address.family == family &&
	       connection->source.address.family == family &&
	       connection->target.address.family == family;
}

static struct lb_nat_way way_of(const struct nat_way_back *back, const struct nat_device *device)
{
	struct lb_nat_way way = { .ifindex = device->ifindex,
				  .tags = { back->tags[0], back->tags[1] } };

	memcpy(way.macs, device->mac, 6);
	memcpy(way.macs + 6, back->mac, 6);
	return way;
}

/* False for one that makes no sense on this host. */
static bool entry_of(const struct dataplane *dp, const struct nat_table *table,
		     const struct nat_connection *connection, struct nat_devices *devices,
		     struct nat_entry *out)
{
	int64_t age = (int64_t)connection->idle_ms * NANOSECONDS_IN_MS / (1 << LB_TICK_SHIFT);
	const struct live_service *live;
	const struct nat_device *device;
	struct nat_seat seat;

	if (connection->service >= dp->service_count || !is_of_one_family(connection))
		return false;
	live = &dp->services[connection->service];
	if (connection->backend >= live->member_count)
		return false;
	device = nat_device_by_name(devices, connection->way_back.interface);
	out->tuples[LB_NAT_CLIENT] =
		nat_tuple(connection->protocol, &connection->client, &connection->destination);
	out->tuples[LB_NAT_BACKEND] =
		nat_tuple(connection->protocol, &connection->target, &connection->source);
	out->record = (struct lb_nat_record){
		.state = lb_nat_state(table->tick - age, 0,
				      connection->progress | out->tuples[0].kind | LB_NAT_LIVE),
		.way = way_of(&connection->way_back, device),
		.stream_start = connection->stream_start,
		.mtu = device->mtu,
		.service_id = live->id,
		.seat = live->seat_of[connection->backend],
	};
	return (table->tails || !(out->record.state & LB_NAT_IP6)) && nat_seat_find(dp, out, &seat);
}

static bool is_later(const struct nat_table *table, const struct nat_entry *a,
		     const struct nat_entry *b)
{
	return lb_nat_age(a->record.state, table->tick) < lb_nat_age(b->record.state, table->tick);
}

/* First hand beats second hand, whose date may lie ahead; between equals the later holds. */
static bool outranks(const struct nat_table *table, const struct nat_entry *theirs,
		     const struct nat_entry *ours)
{
	if ((theirs->record.state ^ ours->record.state) & LB_NAT_REMOTE)
		return ours->record.state & LB_NAT_REMOTE;
	return is_later(table, theirs, ours);
}

static bool update(const struct nat_table *table, const struct nat_entry *theirs,
		   const struct nat_entry *ours)
{
	struct lb_nat_record *record = &table->records[ours->number];

	if (!outranks(table, theirs, ours))
		return false;
	record->stream_start = theirs->record.stream_start;
	if (ours->record.state & LB_NAT_REMOTE) {
		record->way = theirs->record.way;
		record->mtu = theirs->record.mtu;
	}
	return nat_table_update(table, ours, theirs->record.state | LB_NAT_REMOTE);
}

/* A connection that has ended takes nothing from one that has not. */
static bool displaces(const struct nat_table *table, const struct nat_entry *theirs,
		      const struct nat_entry *ours)
{
	if (lb_nat_is_closed(theirs->record.state) && !lb_nat_is_closed(ours->record.state))
		return false;
	return nat_table_weakness(table, &ours->record) != LB_NAT_KEPT ||
	       outranks(table, theirs, ours);
}

static bool import(const struct nat_table *table, struct nat_entry *theirs)
{
	for (int side = 0; side < LB_NAT_SIDES; side++) {
		struct nat_entry ours;

		if (!nat_table_find(table, &theirs->tuples[side], &ours))
			continue;
		if (lb_nat_same(&ours.tuples[0], &theirs->tuples[0]) &&
		    lb_nat_same(&ours.tuples[1], &theirs->tuples[1]))
			return update(table, theirs, &ours);
		if (!displaces(table, theirs, &ours) || !nat_table_retire(table, &ours))
			return false;
	}
	theirs->record.state |= LB_NAT_REMOTE;
	return nat_table_insert(table, theirs);
}

/* In batches, so that their trips to memory overlap. */
size_t nat_import(struct dataplane *dp, const struct nat_connection *connections, size_t count)
{
	struct nat_devices devices = { 0 };
	struct nat_table table;
	size_t taken = 0;

	if (!nat_table_open(&table, dp))
		return 0;
	for (size_t next = 0; next < count;) {
		struct nat_entry batch[IMPORT_BATCH];
		size_t size = 0;

		for (; next < count && size < IMPORT_BATCH; next++)
			if (entry_of(dp, &table, &connections[next], &devices, &batch[size]))
				nat_table_prefetch(&table, &batch[size++]);
		for (size_t i = 0; i < size; i++)
			taken += import(&table, &batch[i]);
	}
	return taken;
}
