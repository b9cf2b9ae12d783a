/* User space's hand in NAT's table. It keeps to the same rules as the program, which runs beside
 * it: see include/nat_table.h. */
#pragma once

#include "dataplane/state.h"
#include "nat_table.h"

/* A view of the maps, for one piece of work. */
struct nat_table {
	union lb_nat_bucket *index;
	struct lb_nat_record *records;
	struct lb_nat_tail *tails;          /* there are either these, */
	struct lb_nat_shortcuts *shortcuts; /* or `shortcut_pairs` of these */
	uint32_t shortcut_pairs;
	uint32_t size, buckets, mask; /* records have the numbers from 1 to size - 1 */
	struct lb_header *header;
	uint64_t tick;
};

/* A copy of a record. */
struct nat_entry {
	struct lb_nat_record record;
	struct lb_nat_tuple tuples[LB_NAT_SIDES];
	uint32_t number;
};

/* `maps` is a row of struct feature_maps. These map it into memory, where it stays. */
int nat_table_map(struct nat_table *table, const struct dataplane *dp, struct array_map *maps,
		  struct error *err);
/* The table in force; false if there is none. */
bool nat_table_open(struct nat_table *table, struct dataplane *dp);

/* These are false for a record that is not live, or has timed out. */
bool nat_table_read(const struct nat_table *table, uint32_t number, struct nat_entry *out);
bool nat_table_find(const struct nat_table *table, const struct lb_nat_tuple *tuple,
		    struct nat_entry *out);

uint32_t nat_table_weakness(const struct nat_table *table, const struct lb_nat_record *record);
/* In ticks, since its last packet, though that may have taken a shortcut. */
int64_t nat_table_idle(const struct nat_table *table, const struct nat_entry *entry);
/* Both fail if the record has changed since it was read. */
bool nat_table_update(const struct nat_table *table, const struct nat_entry *entry, uint64_t state);
bool nat_table_retire(const struct nat_table *table, const struct nat_entry *entry);
/* After any other change to the record. */
void nat_table_end_shortcuts(const struct nat_table *table, const struct nat_entry *entry);
/* False if there is no room, or a live record has one of the tuples. */
bool nat_table_insert(const struct nat_table *table, const struct nat_entry *entry);
/* Starts to fetch what an insertion will need. */
void nat_table_prefetch(const struct nat_table *table, const struct nat_entry *entry);

/* The words of the bits that say which records have changed. */
static inline __u64 *nat_table_changes(const struct nat_table *table)
{
	return (__u64 *)(table->index + table->buckets);
}

struct lb_nat_tuple nat_tuple(uint8_t protocol, const struct endpoint *source,
			      const struct endpoint *destination);
struct endpoint nat_tuple_source(const struct lb_nat_tuple *tuple);
struct endpoint nat_tuple_destination(const struct lb_nat_tuple *tuple);
