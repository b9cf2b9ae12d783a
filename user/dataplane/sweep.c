/* A pass starts by settling the watches that have run for a lifetime. It then reads every record,
 * and at its end stops watching each settled slot in which none named another backend than the
 * owner. Every store here is one that the program may see at any moment. */
#include "dataplane/sweep.h"

#include <stdlib.h>
#include <string.h>

#include "dataplane/feature.h"
#include "dataplane/flows.h"

enum {
	PASS_INTERVAL = 1000000000,
	BUCKETS_IN_A_TICK = 4 * FLOWS_STRIDE,
	SLOTS_IN_A_TICK = 1 << 22,
	PASSES_IN_A_LIFETIME = 4, /* on a manual clock, where a recording's days pass in seconds */
};

static void move_seats(const struct service_view *view, enum seat_use from, enum seat_use to)
{
	for (uint32_t seat = 1; seat < view->head->seat_count; seat++)
		if (view->seats[seat].use == from)
			view->seats[seat].use = to;
}

static void settle(struct live_service *service, const struct service_view *view, uint64_t now)
{
	for (uint32_t cohort = 1; cohort <= LB_COHORT_MASK; cohort++) {
		if (!stored_timer_ended(view->stored, cohort, now))
			continue;
		for (uint32_t slot = 0; view->base && slot < view->head->geometry.size; slot++)
			if ((view->base[slot] & LB_COHORT_MASK) == cohort)
				__atomic_store_n(&view->base[slot], 0, __ATOMIC_RELAXED);
		view->stored->timers[cohort] = 0;
		service->all_running = false;
	}
}

static void start_pass(struct dataplane *dp)
{
	struct sweep *sweep = &dp->sweep;
	uint32_t counters = counters_capacity(&dp->maps.counters);

	sweep_abandon(sweep);
	sweep->running = true;
	sweep->started = dataplane_now(dp);
	sweep->open_so_far = calloc(counters, sizeof(*sweep->open_so_far));
	sweep->open_so_far_size = sweep->open_so_far ? counters : 0;
	for (size_t i = 0; i < dp->service_count; i++) {
		struct service_view view = dataplane_view(dp, i);

		move_seats(&view, SEAT_VACATED, SEAT_PURGING);
		if (view.stored->timers[TIMER_GEOMETRY] || !view.stored->watched)
			continue;
		settle(&dp->services[i], &view, sweep->started);
		if (!dp->services[i].all_running)
			sweep->held[view.head->id] = calloc(view.head->geometry.size / 8 + 1, 1);
	}
}

static bool is_alive(const struct dataplane *dp, uint64_t state, uint64_t tick)
{
	uint32_t idle =
		dataplane_header(dp)->idle_ticks[lb_state_service(state)][lb_state_protocol(state)];

	return dp->index_of[lb_state_service(state)] &&
	       lb_state_age(state, tick) <= lb_lifetime(idle);
}

/* False if the record is not needed. One that names the owner of a settled slot goes before the
 * watch does: left behind, it would fall out of date unseen and mislead the next watch. */
static bool hold_watch(struct sweep *sweep, const struct service_view *view, uint32_t slot,
		       uint64_t state)
{
	uint8_t *held = sweep->held[view->head->id];
	uint32_t entry;

	if (view->stored->timers[TIMER_GEOMETRY] || view->head->always[lb_state_protocol(state)])
		return true;
	if (slot >= view->head->geometry.size)
		return false;
	entry = stored_entry(view, slot);
	if (!(entry & LB_WATCHED))
		return false;
	if (view->base && view->base[slot])
		return true;
	if (entry >> 1 == lb_state_seat(state))
		return false;
	if (held)
		held[slot / 8] |= 1 << slot % 8;
	return true;
}

static bool keep_record(struct dataplane *dp, uint64_t tag, uint64_t state)
{
	struct service_view view = dataplane_view(dp, dp->index_of[lb_state_service(state)] - 1);
	uint32_t seat = lb_state_seat(state), counter;
	struct sweep *sweep = &dp->sweep;

	if (seat == LB_NOBODY) /* it is being written */
		return true;
	if (seat >= view.head->seat_count || view.seats[seat].use != SEAT_MEMBER ||
	    !hold_watch(sweep, &view, tag & LB_SLOT_MASK, state))
		return false;
	sweep->flows_so_far++;
	counter = view.backends[seat].counter;
	if (lb_state_phase(state) != LB_PHASE_CLOSING && counter < sweep->open_so_far_size)
		sweep->open_so_far[counter]++;
	return true;
}

struct visit {
	struct dataplane *dp;
	uint64_t tick;
};

static void visit_record(void *context, struct lb_record *record, uint64_t state)
{
	const struct visit *visit = context;

	if (!is_alive(visit->dp, state, visit->tick) || !keep_record(visit->dp, record->tag, state))
		flows_clear(record, state, visit->tick);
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

/* True when every service has had its turn. */
static bool end_some_watches(struct dataplane *dp, uint64_t slots)
{
	struct sweep *sweep = &dp->sweep;

	for (size_t i = 0; i < dp->service_count; i++) {
		struct service_view view = dataplane_view(dp, i);

		if (!sweep->held[view.head->id])
			continue;
		if (!slots)
			return false;
		slots -= slots < view.head->geometry.size ? slots : view.head->geometry.size;
		dp->services[i].all_running = !end_watches(&view, sweep->held[view.head->id]);
		sweep_forget(sweep, view.head->id);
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
	free(sweep->open);
	sweep->open = sweep->open_so_far;
	sweep->open_size = sweep->open_so_far_size;
	sweep->open_so_far = NULL;
	sweep->flows = sweep->flows_so_far;
	sweep->passes++;
	sweep_abandon(sweep);
}

static void continue_pass(struct dataplane *dp, bool to_the_end)
{
	struct visit visit = { dp, dataplane_now(dp) >> LB_TICK_SHIFT };
	uint32_t all = dp->maps.flows.entries, buckets = to_the_end ? all : BUCKETS_IN_A_TICK;
	struct sweep *sweep = &dp->sweep;

	if (sweep->next_bucket < all &&
	    !flows_visit(&dp->maps.flows, sweep->next_bucket, buckets, visit_record, &visit))
		sweep->next_bucket += buckets;
	if (sweep->next_bucket >= all &&
	    end_some_watches(dp, to_the_end ? UINT64_MAX : SLOTS_IN_A_TICK))
		end_pass(dp);
}

/* A flow that found no room is not on record, so a lifetime has to pass without that. */
static void postpone_if_full(struct dataplane *dp)
{
	uint64_t full = counters_read(&dp->maps.counters, LB_COUNTER_TABLE_FULL).packets;

	if (full != dp->sweep.table_full)
		dataplane_restart_timers(dp, 0);
	dp->sweep.table_full = full;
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

static bool wants_pass(const struct dataplane *dp, const struct service_view *view, uint64_t waited)
{
	if (dp->manual_clock)
		return has_ended_timer(view->stored, dp->clock) ||
		       (view->stored->watched &&
			waited >= stored_lifetime(view->stored) / PASSES_IN_A_LIFETIME);
	return view->stored->watched || view->head->always[LB_TCP] || view->head->always[LB_UDP] ||
	       has_vacated_seats(view);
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
	postpone_if_full(dp);
	if (!dp->sweep.running && pass_is_due(dp))
		start_pass(dp);
	if (dp->sweep.running)
		continue_pass(dp, dp->manual_clock);
}

void dataplane_sweep(struct dataplane *dp)
{
	postpone_if_full(dp);
	start_pass(dp);
	continue_pass(dp, true);
	features_sweep(dp);
}

void sweep_forget(struct sweep *sweep, uint16_t id)
{
	free(sweep->held[id]);
	sweep->held[id] = NULL;
}

void sweep_abandon(struct sweep *sweep)
{
	for (uint32_t id = 0; id < LB_SERVICE_IDS; id++)
		sweep_forget(sweep, id);
	free(sweep->open_so_far);
	sweep->open_so_far = NULL;
	sweep->open_so_far_size = sweep->next_bucket = 0;
	sweep->flows_so_far = 0;
	sweep->running = false;
}

void sweep_close(struct sweep *sweep)
{
	sweep_abandon(sweep);
	free(sweep->open);
}
