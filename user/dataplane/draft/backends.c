/* Each member's condition: whether it takes new flows, and whether it keeps those that it has. */
#include "dataplane/draft/draft.h"

enum {
	NANOSECONDS_IN_MS = 1000000
};

/* Returns the verdict, and leaves in `alive` whether the member counts as healthy. */
static enum backend_health describe_member(struct draft *draft, size_t member)
{
	const struct config_backend *backend = &draft->service->backends[member];
	const struct dataplane_desired *desired = draft->desired;
	struct backend_condition condition = { .health = HEALTH_UP,
					       .hop = draft_made_up_hop(desired->config, backend) };
	uint32_t seat = draft->seat_of[member];

	if (desired->describe)
		desired->describe(desired->context, draft->index, member, &condition);
	draft_path(draft, member, &condition.hop);
	draft_nat_path(draft, member, &condition.hop);
	draft->alive[member] =
		condition.health == HEALTH_UP ||
		(condition.health == HEALTH_UNKNOWN && draft->stays[seat] &&
		 !draft->old.stored->history && draft->seats[seat].flags & SEAT_HEALTHY);
	draft->open_flows[member] = condition.open_flows;
	return condition.health;
}

/* The step that the seat's slow start has reached. */
static uint8_t ramp_step(struct draft *draft, struct stored_seat *seat)
{
	uint64_t length = (uint64_t)draft->service->slow_start * NANOSECONDS_IN_MS, step;

	if (!seat->ramp_start || draft->now - seat->ramp_start >= length) {
		seat->ramp_start = 0;
		return RAMP_STEPS;
	}
	step = 1 + (draft->now - seat->ramp_start) * (RAMP_STEPS - 1) / length;
	draft_due_at(draft, seat->ramp_start + step * length / (RAMP_STEPS - 1) + 1);
	return step;
}

/* The bits of lb_backend.alive. Under `all_down: spread` a member that is down may be usable. A
 * backup gives up its persistent clients once it is no longer needed. */
static uint8_t kept_by(const struct draft *draft, size_t member)
{
	const struct config_backend *backend = &draft->service->backends[member];
	uint8_t flows = 1 << LB_TCP | 1 << LB_UDP;

	if (draft->usable[member])
		return flows | LB_KEEPS_CLIENTS;
	if (draft->alive[member] || draft->open_flows[member] == OPEN_FLOWS_KEEP_ALL)
		return backend->backup ? flows : flows | LB_KEEPS_CLIENTS;
	return draft->open_flows[member] == OPEN_FLOWS_KEEP_TCP ? 1 << LB_TCP : 0;
}

static void settle_member(struct draft *draft, size_t member, bool judged)
{
	const struct config_backend *backend = &draft->service->backends[member];
	struct stored_seat *seat = &draft->seats[draft->seat_of[member]];
	bool usable = draft->usable[member] && backend->weight;
	bool founder =
		seat->flags & SEAT_FOUNDER || (draft->old.head && draft->old.stored->history);

	if (!usable)
		seat->ramp_start = 0;
	else if (!(seat->flags & SEAT_USABLE) && !founder)
		seat->ramp_start = draft->now;
	draft->steps[member] = ramp_step(draft, seat);
	seat->flags = (draft->alive[member] ? SEAT_HEALTHY : 0) |
		      (backend->drain ? SEAT_DRAINING : 0) | (usable ? SEAT_USABLE : 0) |
		      (founder && !judged ? SEAT_FOUNDER : 0);
	draft->backends[draft->seat_of[member]].alive = kept_by(draft, member);
	draft->alive[member] = draft->backends[draft->seat_of[member]].alive;
	draft->extras[draft->seat_of[member]].member = member;
}

void draft_backends(struct draft *draft)
{
	size_t count = draft->service->backend_count;
	bool judged[CONFIG_MAX_BACKENDS];

	for (size_t i = 0; i < count; i++)
		judged[i] = describe_member(draft, i) != HEALTH_UNKNOWN;
	service_ring_usable(draft->service, draft->alive, draft->usable);
	for (size_t i = 0; i < count; i++)
		settle_member(draft, i, judged[i]);
	draft_sending(draft);
	draft_nat(draft);
}
