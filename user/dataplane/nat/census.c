/* Passes over the table, a part at a time. A pass counts each backend's connections and ports, and
 * frees the records of backends that have gone. */
#include <stdlib.h>
#include <string.h>

#include "dataplane/nat/state.h"

enum {
	UNANSWERED_TICKS = 900, /* a little less than a client waits before it repeats its SYN */
};

/* Ports are counted towards one address, port and protocol. */
struct target {
	struct endpoint endpoint;
	uint32_t kind;
	uint32_t held;
};

struct nat_seat_count {
	uint32_t open, answered, unanswered;
	struct target *latest, *busiest; /* a seat has several if it keeps the client's port */
};

void nat_census_clear(struct nat_census *census)
{
	free(census->seats);
	item_set_clear(&census->targets, free);
	*census = (struct nat_census){ .targets.key_size = offsetof(struct target, held) };
}

static void count_port(struct nat_census *census, struct nat_seat_count *count,
		       const struct lb_nat_tuple *reply)
{
	struct target key = { .endpoint = nat_tuple_source(reply), .kind = reply->kind };

	if (!count->latest || memcmp(count->latest, &key, census->targets.key_size) != 0)
		count->latest = item_set_obtain(&census->targets, &key, sizeof(key));
	if (!count->latest)
		return;
	count->latest->held++;
	if (!count->busiest || count->latest->held > count->busiest->held)
		count->busiest = count->latest;
}

static void count_record(struct nat_census *census, const struct nat_table *table,
			 const struct nat_entry *entry, const struct nat_seat *seat)
{
	uint64_t state = entry->record.state;
	bool is_kept = nat_table_weakness(table, &entry->record) == LB_NAT_KEPT;
	struct nat_seat_count *count;

	census->live++;
	if (seat->backend->counter >= census->seat_room)
		return;
	count = &census->seats[seat->backend->counter];
	count->open += !lb_nat_is_closed(state);
	count->answered += !!(state & LB_NAT_ANSWERED);
	count->unanswered +=
		!(state & (LB_NAT_ANSWERED | LB_NAT_UDP)) &&
		(state & LB_NAT_RESET || lb_nat_age(state, table->tick) > UNANSWERED_TICKS);
	if (is_kept && seat->head->nat & LB_NAT_SOURCE_TOO)
		count_port(census, count, &entry->tuples[LB_NAT_BACKEND]);
}

static void start_pass(const struct dataplane *dp, struct nat_census *census)
{
	uint32_t room = counters_capacity(&dp->maps.counters);

	nat_census_clear(census);
	census->seats = calloc(room, sizeof(*census->seats));
	census->started = dataplane_now(dp);
	census->seat_room = census->seats ? room : 0;
}

void nat_census_step(struct dataplane *dp, uint32_t records)
{
	struct nat_state *state = nat_state(dp);
	struct nat_table table;
	struct nat_census done;

	if (!nat_table_open(&table, dp))
		return;
	if (!state->census_next)
		start_pass(dp, &state->census_so_far);
	for (; records && state->census_next < table.size; records--, state->census_next++) {
		struct nat_entry entry;
		struct nat_seat seat;

		if (!table.records[state->census_next].state ||
		    !nat_table_read(&table, state->census_next, &entry))
			continue;
		if (nat_seat_find(dp, &entry, &seat))
			count_record(&state->census_so_far, &table, &entry, &seat);
		else
			nat_table_retire(&table, &entry);
	}
	if (state->census_next < table.size)
		return;
	done = state->census_so_far;
	state->census_so_far = state->census;
	state->census = done;
	state->census_next = 0;
}

void nat_census_whole(struct dataplane *dp)
{
	nat_state(dp)->census_next = 0;
	nat_census_step(dp, UINT32_MAX);
}

uint32_t nat_service_ports(const struct dataplane *dp, size_t service)
{
	const struct lb_service *head = dataplane_view(dp, service).head;
	const struct lb_nat_pool *pool =
		(const void *)((const uint8_t *)dataplane_header(dp) + head->words[LB_FEATURE_NAT]);

	return head->nat & LB_NAT_SOURCE_TOO ? pool->port_count * (pool->source_count ?: 1)
					     : UINT32_MAX;
}

uint64_t nat_outcome_count(const struct dataplane *dp, enum lb_outcome outcome)
{
	return counters_read(&dp->maps.counters, outcome).packets;
}

void nat_backend_report(const struct dataplane *dp, size_t service, size_t backend,
			struct nat_backend_report *out)
{
	const struct nat_state *state = nat_state(dp);
	struct service_view view = dataplane_view(dp, service);
	uint32_t counter = view.backends[dp->services[service].seat_of[backend]].counter;
	const struct nat_seat_count *count;

	*out = (struct nat_backend_report){ 0 };
	if (!state || !(view.head->features & 1 << LB_FEATURE_NAT))
		return;
	if (view.head->nat & LB_NAT_SOURCE_TOO)
		out->ports = nat_service_ports(dp, service);
	if (counter >= state->census.seat_room)
		return;
	count = &state->census.seats[counter];
	out->open = count->open;
	out->answered = count->answered;
	out->unanswered = count->unanswered;
	out->ports_used = count->busiest ? count->busiest->held : 0;
}

uint64_t nat_flow_count(const struct dataplane *dp)
{
	return nat_state(dp) ? nat_state(dp)->census.live : 0;
}

uint64_t nat_counted_from(const struct dataplane *dp)
{
	return nat_state(dp) ? nat_state(dp)->census.started : 0;
}
