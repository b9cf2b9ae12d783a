/* Between the flow table's tags, keys and seats, and the addresses that people and peers know. */
#pragma once

#include "dataplane/flow_records.h"
#include "dataplane/flows.h"

/* The tag that the program gives the flow, slot included; for a FLOW_CLIENT, its client's. */
uint64_t flow_keys_tag(const struct dataplane *dp, const struct service_view *view,
		       const struct lb_flow *flow, enum flow_kind kind);
struct lb_flow flow_keys_flow(const struct flow_record *record);
uint32_t flow_keys_slot(const struct lb_geometry *geometry, const struct lb_flow *flow);

/* False if the record is dead or not of a member. */
bool flow_keys_describe(const struct dataplane *dp, const struct config *config,
			const struct flow_map *map, const struct flow_entry *entry, uint64_t tick,
			struct flow_record *out);
