/* Reads out counters and states. */
#include <stdlib.h>

#include "dataplane/flow_census.h"
#include "dataplane/flow_report.h"
#include "dataplane/nat/nat.h"

void dataplane_totals(const struct dataplane *dp, struct dataplane_totals *out)
{
	const struct array_map *counters = &dp->maps.counters;
	const struct stored_root *root;
	struct flow_pressure pressure;

	flow_pressure(dp, &pressure);
	*out = (struct dataplane_totals){
		.flow_table_full = pressure.full,
		.flows = dp->sweep.flows + nat_flow_count(dp),
		.sweeps = dp->sweep.passes,
		.table_builds = dp->table_builds,
		.table_build_seconds = dp->table_build_seconds,
		.map_bytes = maps_bytes(&dp->maps),
	};
	if (!dataplane_header(dp))
		return;
	root = stored_root(dataplane_header(dp));
	out->max_flows = root->max_flows;
	for (int outcome = 0; outcome < LB_OUTCOME_COUNT; outcome++)
		out->outcomes[outcome] = counters_read(counters, outcome).packets;
	out->outcomes[LB_FORWARDED] = root->retired_packets;
	for (size_t i = 0; i < dp->service_count; i++) {
		struct service_view view = dataplane_view(dp, i);

		out->outcomes[LB_FORWARDED] += counters_of_service(counters, &view).packets;
	}
}

uint64_t dataplane_flow_table_full(const struct dataplane *dp)
{
	return dp->sweep.table_full;
}

void dataplane_service_report(const struct dataplane *dp, size_t service,
			      struct service_report *out)
{
	struct service_view view = dataplane_view(dp, service);
	struct lb_counter sent = counters_of_service(&dp->maps.counters, &view);

	*out = (struct service_report){
		.packets = sent.packets,
		.bytes = sent.bytes,
		.dropped = counters_read(&dp->maps.counters, view.head->counter).dropped -
			   view.stored->dropped_origin,
		.watched_slots = stored_uses_bases(view.stored) ? view.stored->watched : 0,
	};
}

void dataplane_backend_report(const struct dataplane *dp, size_t service, size_t backend,
			      struct backend_report *out)
{
	struct service_view view = dataplane_view(dp, service);
	uint32_t seat = dp->services[service].seat_of[backend], flags = view.seats[seat].flags;
	struct lb_counter sent = counters_of_seat(&dp->maps.counters, &view, seat);
	uint32_t counter = view.backends[seat].counter;
	struct lb_tally tally = tallies_read(&dp->maps.counters, counter);

	*out = (struct backend_report){
		.state = flags & SEAT_DRAINING  ? BACKEND_DRAINING
			 : flags & SEAT_HEALTHY ? BACKEND_UP
						: BACKEND_DOWN,
		.healthy = flags & SEAT_HEALTHY,
		.slots = view.seats[seat].slots,
		.flows = flow_census_of(dp, service, backend).open,
		.packets = sent.packets,
		.bytes = sent.bytes,
		.opened = tally.opened,
		.returned_packets = tally.returned.packets,
		.returned_bytes = tally.returned.bytes,
	};
}

void dataplane_table(const struct dataplane *dp, size_t service, uint16_t *table)
{
	const struct live_service *live = &dp->services[service];
	struct service_view view = dataplane_view(dp, service);
	uint16_t member_of[LB_MAX_SEATS];

	member_of[LB_NOBODY] = RING_NOBODY;
	for (size_t i = 0; i < live->member_count; i++)
		member_of[live->seat_of[i]] = i;
	for (uint32_t slot = 0, size = view.head->geometry.size; slot < size; slot++)
		table[slot] = member_of[stored_entry(&view, slot) >> 1];
}

const char *dataplane_digest(struct dataplane *dp, const struct config *config, size_t service)
{
	char *digest = dp->services[service].digest;
	uint16_t *table;

	if (*digest)
		return digest;
	table = malloc(config->services[service].table_size * sizeof(*table));
	if (table) {
		dataplane_table(dp, service, table);
		service_ring_digest(&config->services[service], table, digest);
	}
	free(table);
	return digest;
}

const char *dataplane_state_name(enum backend_state state)
{
	return state == BACKEND_UP ? "up" : state == BACKEND_DOWN ? "down" : "draining";
}
