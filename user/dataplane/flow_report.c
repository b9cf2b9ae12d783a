#include "dataplane/flow_report.h"

#include "dataplane/flow_census.h"
#include "dataplane/flows.h"
#include "dataplane/nat/nat.h"
#include "dataplane/sweep.h"

enum {
	NANOSECONDS_IN_MS = 1000000,
	OVERLOAD_MS = 10000,
	PUBLISHING_MS = 500, /* from the draft of a change until packets follow it */
};

void flow_pressure(const struct dataplane *dp, struct flow_pressure *out)
{
	const struct array_map *counters = &dp->maps.counters;
	struct lb_counter shed = counters_read(counters, LB_COUNTER_SHED);
	struct lb_counter displaced = counters_read(counters, LB_COUNTER_DISPLACED);
	uint64_t pressed_at = dp->sweep.pressed_at;

	*out = (struct flow_pressure){
		.full = counters_read(counters, LB_COUNTER_TABLE_FULL).packets + shed.bytes +
			displaced.bytes,
		.displaced = displaced.packets,
		.shed = shed.packets,
		.overloaded = pressed_at &&
			      (dataplane_now(dp) - pressed_at) / NANOSECONDS_IN_MS < OVERLOAD_MS,
	};
}

static uint64_t count_open_under_nat(const struct dataplane *dp)
{
	struct nat_backend_report report;
	uint64_t open = 0;

	for (size_t i = 0; i < dp->service_count; i++) {
		if (!(dataplane_view(dp, i).head->features & 1 << LB_FEATURE_NAT))
			continue;
		for (size_t member = 0; member < dp->services[i].member_count; member++) {
			nat_backend_report(dp, i, member, &report);
			open += report.open;
		}
	}
	return open;
}

void flow_counts(const struct dataplane *dp, struct flow_counts *out)
{
	const struct flow_census *census = &dp->sweep.census;
	uint64_t translated = nat_flow_count(dp), open = translated ? count_open_under_nat(dp) : 0;

	*out = (struct flow_counts){ census->open + open, census->closing + translated - open,
				     census->clients };
}

static uint64_t later(uint64_t a, uint64_t b)
{
	return a > b ? a : b;
}

static uint64_t ms_until(const struct dataplane *dp, uint64_t time)
{
	uint64_t now = dataplane_now(dp);

	return time > now ? (time - now + NANOSECONDS_IN_MS - 1) / NANOSECONDS_IN_MS : 0;
}

/* When the last watch settles that has this base, or any for LB_NOBODY; 0 if none runs. */
static uint64_t settles_at(const struct service_view *view, uint32_t seat)
{
	const uint64_t *timers = view->stored->timers;
	uint32_t cohorts = seat ? 0 : UINT32_MAX;
	uint64_t started = 0;

	if (!view->base)
		return 0;
	for (uint32_t slot = 0; seat && slot < view->head->base_geometry.size; slot++)
		if (view->base[slot] >> LB_COHORT_BITS == seat)
			cohorts |= 1 << (view->base[slot] & LB_COHORT_MASK);
	for (int cohort = 1; cohort <= LB_COHORT_MASK; cohort++)
		if (cohorts >> cohort & 1)
			started = later(started, timers[TIMER_GEOMETRY] ?: timers[cohort]);
	return started ? started + stored_lifetime(view->stored) : 0;
}

uint64_t flow_watch_left_ms(const struct dataplane *dp, size_t service)
{
	struct service_view view = dataplane_view(dp, service);

	return ms_until(dp, settles_at(&view, LB_NOBODY));
}

/* When the last flow that follows the seat's QUIC id is over; 0 if it is already. */
static uint64_t falls_silent_at(const struct dataplane *dp, const struct service_view *view,
				uint32_t seat)
{
	struct stored_extra extra = stored_extra(view, seat);
	uint64_t now = dataplane_now(dp), heard = extra.heard;
	uint64_t idle = (uint64_t)view->stored->idle_ticks[LB_UDP] << LB_TICK_SHIFT;

	if (!view->head->quic_count)
		return 0;
	if (counters_of_seat(&dp->maps.counters, view, seat).packets != extra.packets)
		heard = now;
	return heard && heard + idle > now ? heard + idle : 0;
}

/* NAT's pass has to have begun after the last packet that followed the table before. */
static bool is_counted(const struct dataplane *dp, const struct service_view *view)
{
	if (view->head->features & 1 << LB_FEATURE_NAT &&
	    nat_counted_from(dp) < view->stored->changed_at + !dp->manual_clock *
								      (uint64_t)PUBLISHING_MS *
								      NANOSECONDS_IN_MS)
		return false;
	return !sweep_counts_service(view) ||
	       dp->sweep.passes > dp->sweep.services[view->head->id].changed_in;
}

void flow_drain_outlook(const struct dataplane *dp, size_t service, size_t backend,
			struct drain_outlook *out)
{
	struct service_view view = dataplane_view(dp, service);
	uint32_t seat = dp->services[service].seat_of[backend];
	struct seat_flows found = flow_census_of(dp, service, backend);
	uint64_t settles = settles_at(&view, seat), silent = falls_silent_at(dp, &view, seat);
	const bool waits[DRAIN_EMPTY] = {
		[DRAIN_TAKES_FLOWS] = view.seats[seat].slots,
		[DRAIN_COUNTING] = !is_counted(dp, &view),
		[DRAIN_OPEN_FLOWS] = found.open || found.half_closed,
		[DRAIN_CLIENTS] = found.clients && view.backends[seat].alive & LB_KEEPS_CLIENTS,
		[DRAIN_WATCH] = settles,
		[DRAIN_UNRECORDED] = silent,
	};

	*out = (struct drain_outlook){ .flows = found.open + found.half_closed,
				       .clients = found.clients };
	while (out->wait < DRAIN_EMPTY && !waits[out->wait])
		out->wait++;
	if (out->wait != DRAIN_EMPTY)
		out->left_ms =
			ms_until(dp, later(found.until << LB_TICK_SHIFT, later(settles, silent)));
}
