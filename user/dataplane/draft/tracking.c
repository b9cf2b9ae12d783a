/* Which flows a service tracks. A change of the mode or of the geometry takes one lifetime, in
 * which every live flow is heard and put on record under the new rules. */
#include "dataplane/draft/draft.h"

static enum stored_tracking mode_of(const struct config_service *service, int protocol)
{
	static const enum stored_tracking modes[] = {
		[TRACKING_ON_CHANGE] = STORED_ON_CHANGE,
		[TRACKING_ALWAYS] = STORED_ALWAYS,
		[TRACKING_NEVER] = STORED_NEVER,
	};

	if (!service->protocols[protocol])
		return STORED_UNSERVED;
	/* NAT has a record of every connection, in a table of its own. */
	if (forward_mode(service->forward)->translates_destination)
		return STORED_NEVER;
	/* A persistent client's flows go to other backends than their slots' owners. */
	return service->persistence ? STORED_ALWAYS : modes[service->tracking[protocol]];
}

/* Rounded up, with a margin for the coarse clock. */
static uint32_t ticks_of(uint32_t milliseconds)
{
	return ((uint64_t)milliseconds * 1000000 >> LB_TICK_SHIFT) + 21;
}

/* So it is for a past membership, and while a new service gets its first verdicts. */
static bool is_unused(const struct draft *draft)
{
	const struct service_view *old = &draft->old;

	if (!old->head || old->stored->history)
		return true;
	if (old->stored->has_peers)
		return false;
	for (uint32_t seat = 1; seat < old->head->seat_count; seat++)
		if (old->seats[seat].flags & SEAT_FOUNDER)
			return !counters_of_service(draft->counters, old).packets;
	return false;
}

/* A shorter timeout gives every record a fresh start. The watch on a change of geometry has to
 * outlast those that still name a slot of the old one. */
static void set_idle_timeout(struct draft *draft, int protocol)
{
	const struct config_service *service = draft->service;
	uint32_t ticks =
		service->protocols[protocol] ? ticks_of(service->idle_timeout[protocol]) : 0;
	struct stored_service *stored = &draft->stored;

	if (ticks < stored->idle_ticks[protocol] && stored->timers[TIMER_GEOMETRY])
		stored->timers[TIMER_GEOMETRY] = draft->now;
	stored->idle_ticks[protocol] = ticks;
}

static void change_mode(struct draft *draft, int protocol)
{
	enum stored_tracking was = draft->stored.tracking[protocol];
	enum stored_tracking mode = mode_of(draft->service, protocol);
	struct stored_service *stored = &draft->stored;

	stored->tracking[protocol] = mode;
	set_idle_timeout(draft, protocol);
	draft->head.always[protocol] = mode == STORED_ALWAYS ? LB_TRACKS_ALL : 0;
	if (mode != STORED_ALWAYS)
		stored->lingering[protocol] = false;
	if (draft->unused || was == STORED_UNSERVED || was == mode)
		return;
	if (mode == STORED_ALWAYS) {
		stored->lingering[protocol] = true;
		stored->timers[TIMER_LINGER] = draft->now;
	}
	draft->watch_all |= was == STORED_ALWAYS;
}

/* A flood may have kept connections off the record, so a change needs watches as under `on_change`.
 * A persistent client's record stands in for those of its connections. */
static void linger_after_overload(struct draft *draft)
{
	struct stored_service *stored = &draft->stored;

	if (stored->tracking[LB_TCP] != STORED_ALWAYS || draft->service->persistence ||
	    !stored->missed_at || draft->now >= stored->missed_at + stored_lifetime(stored))
		return;
	stored->lingering[LB_TCP] = true;
	if (stored->timers[TIMER_LINGER] < stored->missed_at)
		stored->timers[TIMER_LINGER] = stored->missed_at;
}

/* A client is refreshed along with its flows, whose own time lags too. NAT does it each second. */
static uint32_t client_ticks_of(const struct config_service *service)
{
	uint32_t ticks = ticks_of(service->persistence);

	if (!service->persistence)
		return 0;
	if (forward_mode(service->forward)->translates_destination)
		return ticks + ticks_of(1000);
	return ticks + (ticks >> LB_REFRESH_SHIFT);
}

static void observe(struct draft *draft)
{
	if (draft->now >= draft->asked->observed_until)
		return;
	for (int protocol = 0; protocol < LB_PROTOCOLS; protocol++)
		draft->head.always[protocol] |= LB_OBSERVED;
	draft->head.observed = draft->asked->observed_seat;
	draft_due_at(draft, draft->asked->observed_until);
}

/* Under `always` a watch has no base, and only says that a SYN has to look for its port's record.
 * Layout 1 kept none, and persistence does not need them. */
static void mark_changes(struct draft *draft)
{
	bool marks =
		draft->stored.tracking[LB_TCP] == STORED_ALWAYS && !draft->service->persistence;

	draft->watch_all |= marks && !draft->stored.marks_changes;
	draft->stored.marks_changes = marks;
}

static void end_timers(struct draft *draft)
{
	struct stored_service *stored = &draft->stored;

	if (stored_timer_ended(stored, TIMER_LINGER, draft->now)) {
		stored->timers[TIMER_LINGER] = 0;
		stored->lingering[LB_TCP] = stored->lingering[LB_UDP] = false;
	}
	if (stored_timer_ended(stored, TIMER_GEOMETRY, draft->now))
		stored->timers[TIMER_GEOMETRY] = 0;
}

/* Flows that are not on record stay where the geometry before the first such change put them. */
static void change_geometry(struct draft *draft)
{
	bool tracked = draft->watching || draft->head.always[LB_TCP] || draft->head.always[LB_UDP];
	uint64_t *timer = &draft->stored.timers[TIMER_GEOMETRY];

	if (!tracked)
		*timer = 0;
	else if (!draft->unused && !draft_keeps_slots(draft))
		*timer = draft->now;
	draft->head.base_geometry = *timer ? draft->old.head->base_geometry : draft->head.geometry;
	draft->head.tag_mask = *timer ? ~(uint64_t)LB_SLOT_MASK : UINT64_MAX;
}

void draft_tracking(struct draft *draft)
{
	struct stored_service *stored = &draft->stored;

	draft->unused = is_unused(draft);
	draft->watching = false;
	draft->watch_all = draft->asked->needs_watches;
	stored->client_ticks = client_ticks_of(draft->service);
	for (int protocol = 0; protocol < LB_PROTOCOLS; protocol++)
		change_mode(draft, protocol);
	end_timers(draft);
	linger_after_overload(draft);
	for (int protocol = 0; protocol < LB_PROTOCOLS; protocol++) {
		draft->head.use_base[protocol] = stored->tracking[protocol] == STORED_ON_CHANGE ||
						 stored->lingering[protocol];
		draft->watching |= draft->head.use_base[protocol];
		draft->head.always[protocol] |= stored->lingering[protocol] ? LB_LINGERS : 0;
	}
	mark_changes(draft);
	change_geometry(draft);
	observe(draft);
	if (stored->timers[TIMER_GEOMETRY])
		draft_due_at(draft, stored->timers[TIMER_GEOMETRY] + stored_lifetime(stored));
	if (stored->timers[TIMER_LINGER])
		draft_due_at(draft, stored->timers[TIMER_LINGER] + stored_lifetime(stored));
}
