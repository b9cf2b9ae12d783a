/* A pass starts by settling the watches that have run for a lifetime. It then reads every record,
 * and at its end stops watching each settled slot in which none named another backend than the
 * owner. Every store here is one that the program may see at any moment. */
#include "dataplane/sweep.h"

#include <stdlib.h>
#include <string.h>

#include "dataplane/feature.h"
#include "dataplane/flow_census.h"
#include "dataplane/flow_report.h"
#include "dataplane/flows.h"

enum {
	PASS_INTERVAL = 1000000000,
	GROUPS_IN_A_TICK = 1 << 17,
	SLOTS_IN_A_TICK = 1 << 22,
	BUSY_TICKS = 1000,        /* a record that names nobody for longer has lost its writer */
	PASSES_IN_A_LIFETIME = 4, /* on a manual clock, where a recording's days pass in seconds */
};

static void move_seats(const struct service_view *view, enum seat_use from, enum seat_use to)
{
	for (uint32_t seat = 1; seat < view->head->seat_count; seat++)
		if (view->seats[seat].use == from)
			view->seats[seat].use = to;
}

static struct swept_service *swept_of(struct sweep *sweep, const struct service_view *view)
{
	return &sweep->services[view->head->id];
}

static void settle(struct dataplane *dp, struct live_service *service,
		   const struct service_view *view)
{
	struct sweep *sweep = &dp->sweep;

	for (uint32_t cohort = 1; cohort <= LB_COHORT_MASK; cohort++) {
		if (!stored_timer_ended(view->stored, cohort, sweep->started))
			continue;
		for (uint32_t slot = 0; view->base && slot < view->head->geometry.size; slot++)
			if ((view->base[slot] & LB_COHORT_MASK) == cohort)
				__atomic_store_n(&view->base[slot], 0, __ATOMIC_RELAXED);
		view->stored->timers[cohort] = 0;
		service->all_running = false;
		swept_of(sweep, view)->changed_in = sweep->passes;
		swept_of(sweep, view)->version = ++sweep->versions;
	}
}

/* Packets that follow a QUIC id leave no record, so only the seat's counter tells of them. */
static void note_traffic(const struct dataplane *dp, const struct service_view *view)
{
	for (uint32_t seat = 1; view->extras && seat < view->head->seat_count; seat++) {
		uint64_t packets = counters_of_seat(&dp->maps.counters, view, seat).packets;

		if (packets != view->extras[seat].packets)
			view->extras[seat].heard = dp->sweep.started;
		view->extras[seat].packets = packets;
	}
}

static void start_pass(struct dataplane *dp)
{
	struct sweep *sweep = &dp->sweep;
	uint32_t counters = counters_capacity(&dp->maps.counters);

	sweep_abandon(sweep);
	sweep->running = true;
	sweep->started = dataplane_now(dp);
	sweep->so_far.seats = calloc(counters, sizeof(*sweep->so_far.seats));
	sweep->so_far.seat_count = sweep->so_far.seats ? counters : 0;
	for (size_t i = 0; i < dp->service_count; i++) {
		struct service_view view = dataplane_view(dp, i);

		move_seats(&view, SEAT_VACATED, SEAT_PURGING);
		if (view.head->quic_count)
			note_traffic(dp, &view);
		if (view.stored->timers[TIMER_GEOMETRY] || !view.stored->watched)
			continue;
		settle(dp, &dp->services[i], &view);
		if (!dp->services[i].all_running)
			swept_of(sweep, &view)->held = calloc(view.head->geometry.size / 8 + 1, 1);
	}
}

bool sweep_needs_watch(const struct service_view *view, uint64_t state)
{
	enum lb_protocol protocol = lb_state_protocol(state);

	return lb_state_kind(state) != LB_KIND_CLIENT &&
	       (!(view->head->always[protocol] & LB_TRACKS_ALL) ||
		(protocol == LB_TCP && view->stored->marks_changes));
}

void sweep_hold(struct sweep *sweep, uint16_t id, uint32_t slot)
{
	if (sweep->services[id].held)
		sweep->services[id].held[slot / 8] |= 1 << slot % 8;
}

/* False if the record is not needed. One that names the owner of a settled slot goes before the
 * watch does: left behind, it would fall out of date unseen and mislead the next watch. */
static bool hold_watch(struct sweep *sweep, const struct service_view *view, uint32_t slot,
		       uint64_t state)
{
	uint32_t always = view->head->always[lb_state_protocol(state)], entry;
	const struct swept_service *swept = swept_of(sweep, view);

	if (view->stored->timers[TIMER_GEOMETRY] || lb_state_kind(state) == LB_KIND_CLIENT ||
	    (always & LB_TRACKS_ALL && !(swept->held && sweep_needs_watch(view, state))))
		return true;
	if (slot >= view->head->geometry.size)
		return always & LB_TRACKS_ALL;
	entry = stored_entry(view, slot);
	if (entry & LB_WATCHED && view->base && view->base[slot])
		return true;
	if (entry >> 1 == lb_state_seat(state))
		return always || swept->peer;
	if (!(entry & LB_WATCHED))
		return always & LB_TRACKS_ALL || swept->needs_watches || swept->peer;
	sweep_hold(sweep, view->head->id, slot);
	return true;
}

struct visit {
	struct dataplane *dp;
	uint64_t tick;
};

static void visit_record(void *context, const struct flow_map *map, const struct flow_entry *entry)
{
	const struct visit *visit = context;
	uint64_t state = entry->state;
	struct service_view view;

	if (!lb_state_seat(state) && lb_state_age(state, visit->tick) < BUSY_TICKS)
		return;
	if (!flows_live_view(visit->dp, state, visit->tick, &view) ||
	    !hold_watch(&visit->dp->sweep, &view, entry->tag & LB_SLOT_MASK, state)) {
		flow_map_replace(map, entry, (struct lb_record){ 0 }, visit->tick);
		return;
	}
	if (state & LB_DEFAULT && !flows_repeat_default(&view, entry->tag, state))
		flow_map_change(map, entry, lb_state_needed(state));
	flow_census_count(visit->dp, view.backends[lb_state_seat(state)].counter, state,
			  visit->tick);
}

/* Returns how many settled watches have to go on. */
static uint32_t end_watches(const struct service_view *view, const uint8_t *held)
{
	uint32_t shift = view->head->entry_shift, size = view->head->geometry.size, kept = 0,
		 running = 0;

	for (uint32_t slot = 0; slot < size; slot++) {
		uint8_t *low_byte = &view->table[slot << shift];

		if (!(*low_byte & LB_WATCHED))
			continue;
		if (view->base && view->base[slot])
			running++;
		else if (held[slot / 8] >> slot % 8 & 1)
			kept++;
		else
			__atomic_store_n(low_byte, *low_byte & ~LB_WATCHED, __ATOMIC_RELAXED);
	}
	view->stored->watched = running + kept;
	return kept;
}

static void drop_held(struct swept_service *swept)
{
	if (!swept->held) /* which leaves the pages of unused ids untouched */
		return;
	free(swept->held);
	swept->held = NULL;
}

/* True when every service has had its turn. */
static bool end_some_watches(struct dataplane *dp, uint64_t slots)
{
	for (size_t i = 0; i < dp->service_count; i++) {
		struct service_view view = dataplane_view(dp, i);
		struct swept_service *swept = swept_of(&dp->sweep, &view);

		if (!swept->held)
			continue;
		if (!slots)
			return false;
		slots -= slots < view.head->geometry.size ? slots : view.head->geometry.size;
		dp->services[i].all_running = !end_watches(&view, swept->held);
		drop_held(swept);
	}
	return true;
}

static void end_pass(struct dataplane *dp)
{
	struct sweep *sweep = &dp->sweep;

	for (size_t i = 0; i < dp->service_count; i++) {
		struct service_view view = dataplane_view(dp, i);

		move_seats(&view, SEAT_PURGING, SEAT_PURGED);
	}
	free(sweep->census.seats);
	sweep->census = sweep->so_far;
	sweep->so_far.seats = NULL;
	sweep->flows = sweep->census.open + sweep->census.closing + sweep->census.clients;
	sweep->passes++;
	sweep_abandon(sweep);
}

static void continue_pass(struct dataplane *dp, bool to_the_end)
{
	struct visit visit = { dp, flows_tick(dp) };
	uint32_t all = flow_shape_of(&dp->maps.flows).groups;
	uint32_t groups = to_the_end ? all : GROUPS_IN_A_TICK;
	struct sweep *sweep = &dp->sweep;

	if (sweep->next_group < all &&
	    !flow_map_visit(&dp->maps.flows, sweep->next_group, groups, visit_record, &visit))
		sweep->next_group += groups;
	if (sweep->next_group >= all &&
	    end_some_watches(dp, to_the_end ? UINT64_MAX : SLOTS_IN_A_TICK))
		end_pass(dp);
}

static void note_pressure(struct dataplane *dp)
{
	struct sweep *sweep = &dp->sweep;
	struct flow_pressure pressure;
	uint64_t sum;

	flows_note_losses(dp);
	flow_pressure(dp, &pressure);
	sum = pressure.full + pressure.displaced + pressure.shed;
	if (sum != sweep->pressure && sweep->has_ticked)
		sweep->pressed_at = dataplane_now(dp);
	sweep->has_ticked = true;
	sweep->pressure = sum;
	sweep->table_full = pressure.full;
}

static bool has_vacated_seats(const struct service_view *view)
{
	for (uint32_t seat = 1; seat < view->head->seat_count; seat++)
		if (view->seats[seat].use == SEAT_VACATED || view->seats[seat].use == SEAT_PURGING)
			return true;
	return false;
}

/* Records from before a change of geometry must go when its watch ends, or a flow that comes back
 * would have two. */
static bool has_ended_timer(const struct stored_service *stored, uint64_t now)
{
	for (int timer = TIMER_GEOMETRY; timer <= LB_COHORT_MASK; timer++)
		if (stored_timer_ended(stored, timer, now))
			return true;
	return false;
}

bool sweep_counts_service(const struct service_view *view)
{
	return view->stored->watched || view->head->always[LB_TCP] || view->head->always[LB_UDP] ||
	       view->stored->client_ticks || view->head->quic_count;
}

static bool wants_pass(const struct dataplane *dp, const struct service_view *view, uint64_t waited)
{
	if (dp->manual_clock)
		return has_ended_timer(view->stored, dp->clock) ||
		       (view->stored->watched &&
			waited >= stored_lifetime(view->stored) / PASSES_IN_A_LIFETIME);
	return sweep_counts_service(view) || has_vacated_seats(view);
}

static bool pass_is_due(const struct dataplane *dp)
{
	uint64_t waited = dataplane_now(dp) - dp->sweep.started;

	if (!dp->manual_clock && waited < PASS_INTERVAL)
		return false;
	for (size_t i = 0; i < dp->service_count; i++) {
		struct service_view view = dataplane_view(dp, i);

		if (wants_pass(dp, &view, waited))
			return true;
	}
	return !dp->manual_clock && dp->sweep.flows;
}

void sweep_tick(struct dataplane *dp)
{
	note_pressure(dp);
	if (!dp->sweep.running && pass_is_due(dp))
		start_pass(dp);
	if (dp->sweep.running)
		continue_pass(dp, dp->manual_clock);
}

void dataplane_sweep(struct dataplane *dp)
{
	note_pressure(dp);
	start_pass(dp);
	continue_pass(dp, true);
	features_sweep(dp);
}

void sweep_forget(struct sweep *sweep, uint16_t id)
{
	struct swept_service *swept = &sweep->services[id];

	drop_held(swept);
	free(swept->peer);
	swept->peer = NULL;
	swept->needs_watches = false;
	swept->changed_in = sweep->passes + sweep->running;
	swept->version = ++sweep->versions;
}

void sweep_abandon(struct sweep *sweep)
{
	for (uint32_t id = 0; id < LB_SERVICE_IDS; id++)
		drop_held(&sweep->services[id]);
	free(sweep->so_far.seats);
	sweep->so_far = (struct flow_census){ 0 };
	sweep->next_group = 0;
	sweep->running = false;
}

void sweep_close(struct sweep *sweep)
{
	sweep_abandon(sweep);
	free(sweep->census.seats);
	for (uint32_t id = 0; id < LB_SERVICE_IDS; id++)
		free(sweep->services[id].peer);
}
