#include "dataplane/flow_census.h"

#include "dataplane/flows.h"
#include "dataplane/nat/nat.h"

enum {
	SYN_TICKS = 64000, /* a backend gives up a handshake by then */
};

/* In ticks: how long the flow counts as open, if no packet comes. */
static int64_t open_for(const struct dataplane *dp, uint64_t state, uint64_t tick)
{
	int64_t left = flows_time_left(dp, state, tick), most = left;
	int64_t age = lb_state_age(state, tick);

	if (lb_state_stage(state) == LB_STAGE_RST)
		return -1;
	if (lb_state_stage(state) == LB_STAGE_FIN)
		most = LB_BRIEF_TICKS - age;
	else if (lb_state_kind(state) == LB_KIND_SYN)
		most = SYN_TICKS - age;
	return left < most ? left : most;
}

void flow_census_count(struct dataplane *dp, uint32_t counter, uint64_t state, uint64_t tick)
{
	struct flow_census *census = &dp->sweep.so_far;
	struct seat_flows unknown = { 0 };
	struct seat_flows *seat = counter < census->seat_count ? &census->seats[counter] : &unknown;
	int64_t left = open_for(dp, state, tick);

	if (lb_state_kind(state) == LB_KIND_CLIENT) {
		census->clients++;
		seat->clients++;
	} else if (left >= 0 && lb_state_stage(state) < LB_STAGE_FIN) {
		census->open++;
		seat->open++;
	} else {
		census->closing++;
		seat->half_closed += left >= 0;
	}
	if (left >= 0 && tick + left > seat->until)
		seat->until = tick + left;
}

static uint64_t longest_idle(const struct stored_service *stored)
{
	return stored_lifetime(stored) >> LB_TICK_SHIFT;
}

struct seat_flows flow_census_of(const struct dataplane *dp, size_t service, size_t backend)
{
	const struct flow_census *census = &dp->sweep.census;
	struct service_view view = dataplane_view(dp, service);
	uint32_t counter = view.backends[dp->services[service].seat_of[backend]].counter;
	struct seat_flows found = { 0 };
	struct nat_backend_report translated;

	if (counter < census->seat_count)
		found = census->seats[counter];
	if (!(view.head->features & 1 << LB_FEATURE_NAT))
		return found;
	nat_backend_report(dp, service, backend, &translated);
	found.open += translated.open;
	if (translated.open && found.until < flows_tick(dp) + longest_idle(view.stored))
		found.until = flows_tick(dp) + longest_idle(view.stored);
	return found;
}
