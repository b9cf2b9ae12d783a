/* The flow table's memory, as user space reaches it. The program changes records all the while. */
#pragma once

#include "dataplane/maps.h"

/* The number of groups in each part, and the line at which each later part starts. */
struct flow_shape {
	uint32_t front, main, groups;
	uint32_t keys, ports, marks, news, news_lines, notes, end;
	bool is_layout_1; /* it has only records, and their states have the old form */
};

struct flow_shape flow_shape_for(uint32_t max_flows);
/* All zero for a map that does not exist. */
struct flow_shape flow_shape_of(const struct array_map *map);

/* Every array is indexed from the table's start, but only some groups may be mapped. Mapping them
 * for no longer than they are needed keeps the table out of the process's resident memory. */
struct flow_map {
	struct flow_shape shape;
	struct lb_record *records;
	struct lb_key *keys;
	uint32_t *ports;
	uint8_t *marks, *news_lines;
	uint64_t *news;
	size_t own_size; /* of the mapping, unless it is the array_map's */
};

/* Zero or a negative errno. `count` may reach past the last group. */
int flow_map_open(struct flow_map *out, const struct array_map *map, uint32_t first,
		  uint32_t count);
void flow_map_close(struct flow_map *map);

/* A record as it was read. */
struct flow_entry {
	uint64_t place, tag, state;
};

/* False for an empty place. A state of layout 1 is given in today's form. */
bool flow_map_read(const struct flow_map *map, uint64_t place, struct flow_entry *out);
/* Ignores the tag's slot. The record may be dead. */
bool flow_map_find(const struct flow_map *map, uint64_t tag, struct flow_entry *out);
bool flow_map_find_empty(const struct flow_map *map, uint64_t tag, struct flow_entry *out);
/* One of the places that a flow may have, from 0 to FLOW_PLACES. */
enum {
	FLOW_PLACES = LB_FLOW_PROBES * LB_GROUP
};
uint64_t flow_map_place(const struct flow_map *map, uint64_t tag, uint32_t which);

/* These leave a record alone, and give false, if its state is no longer the entry's. In a table of
 * layout 1 only the time can be changed. */
bool flow_map_change(const struct flow_map *map, const struct flow_entry *entry, uint64_t state);
bool flow_map_replace(const struct flow_map *map, const struct flow_entry *entry,
		      struct lb_record record, uint64_t tick);

/* Gets each record of `count` groups that is not empty. */
typedef void flow_visitor(void *context, const struct flow_map *map,
			  const struct flow_entry *entry);
int flow_map_visit(const struct array_map *map, uint32_t first, uint32_t count, flow_visitor *visit,
		   void *context);
