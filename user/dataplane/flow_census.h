/* Counts each backend's flows and clients, as a sweep comes by their records. */
#pragma once

#include "dataplane/state.h"

/* Adds a live record to the pass under way. `counter` is that of its seat. */
void flow_census_count(struct dataplane *dp, uint32_t counter, uint64_t state, uint64_t tick);

/* As of the last pass, with NAT's connections. */
struct seat_flows flow_census_of(const struct dataplane *dp, size_t service, size_t backend);
