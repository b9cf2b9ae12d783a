#include "dataplane/flows.h"

uint32_t flows_buckets(uint32_t max_flows)
{
	return flow_shape_for(max_flows).end;
}

void flows_constants(const struct maps *maps, uint32_t *values)
{
	struct flow_shape now = flow_shape_of(&maps->flows), old = flow_shape_of(&maps->old_flows);

	values[LB_FRONT_GROUPS] = now.front;
	values[LB_MAIN_GROUPS] = now.main;
	values[LB_KEYS_AT] = now.keys;
	values[LB_PORTS_AT] = now.ports;
	values[LB_MARKS_AT] = now.marks;
	values[LB_NEWS_AT] = now.news;
	values[LB_NEWS_LINES_AT] = now.news_lines;
	values[LB_NOTES_AT] = now.notes;
	values[LB_OLD_FRONT_GROUPS] = old.front;
	values[LB_OLD_MAIN_GROUPS] = old.main;
	values[LB_OLD_IS_LAYOUT_1] = old.is_layout_1;
}

static uint32_t idle_ticks_of(const struct lb_header *header, uint64_t state)
{
	uint32_t id = lb_state_service(state);

	return lb_state_kind(state) == LB_KIND_CLIENT
		       ? header->tracked[id].client_ticks
		       : header->idle_ticks[id][lb_state_protocol(state)];
}

int64_t flows_time_left(const struct dataplane *dp, uint64_t state, uint64_t tick)
{
	return lb_lifetime(idle_ticks_of(dataplane_header(dp), state)) - lb_state_age(state, tick);
}

bool flows_live_view(const struct dataplane *dp, uint64_t state, uint64_t tick,
		     struct service_view *out)
{
	uint32_t index = dp->index_of[lb_state_service(state)], seat = lb_state_seat(state);

	if (!index || !seat || flows_time_left(dp, state, tick) < 0)
		return false;
	*out = dataplane_view(dp, index - 1);
	return seat < out->head->seat_count && out->seats[seat].use == SEAT_MEMBER;
}

bool flows_repeat_default(const struct service_view *view, uint64_t tag, uint64_t state)
{
	uint32_t slot = tag & LB_SLOT_MASK, protocol = lb_state_protocol(state);
	bool uses_base = view->base && view->head->use_base[protocol];

	if (uses_base && view->stored->timers[TIMER_GEOMETRY])
		return true;
	if (slot >= view->head->geometry.size)
		return false;
	if (uses_base && view->base[slot] & LB_COHORT_MASK)
		return view->base[slot] >> LB_COHORT_BITS == lb_state_seat(state);
	return !(view->head->always[protocol] & LB_TRACKS_ALL) &&
	       stored_entry(view, slot) >> 1 == lb_state_seat(state);
}

struct shortening {
	bool any, shorter[LB_SERVICE_IDS][LB_KIND_CLIENT + 1];
	const struct lb_header *header;
	uint64_t tick;
};

static void touch_if_shorter(void *context, const struct flow_map *map,
			     const struct flow_entry *entry)
{
	const struct shortening *list = context;
	uint64_t state = entry->state;

	if (list->shorter[lb_state_service(state)][lb_state_kind(state)] &&
	    lb_state_age(state, list->tick) <= lb_lifetime(idle_ticks_of(list->header, state)))
		flow_map_change(map, entry, lb_state_seen_at(state, list->tick));
}

static void list_shorter(struct shortening *list, const struct service_view *view)
{
	for (uint32_t kind = 0; kind <= LB_KIND_CLIENT; kind++) {
		uint64_t state = lb_state(0, view->head->id, LB_NOBODY, lb_phase(kind, 0));
		uint32_t ticks = kind == LB_KIND_CLIENT
					 ? view->stored->client_ticks
					 : view->stored->idle_ticks[lb_state_protocol(state)];

		list->shorter[view->head->id][kind] =
			ticks && ticks < idle_ticks_of(list->header, state);
		list->any |= list->shorter[view->head->id][kind];
	}
}

/* A flow's packets keep its persistent client alive too, so the shorter of the two times counts. */
static void publish_service(struct lb_header *header, uint32_t offset)
{
	struct service_view view = stored_view(header, offset);
	struct lb_tracked *tracked = &header->tracked[view.head->id];
	uint32_t client = view.stored->client_ticks;

	for (int protocol = 0; protocol < LB_PROTOCOLS; protocol++) {
		uint32_t idle = view.stored->idle_ticks[protocol];

		__atomic_store_n(&tracked->refresh_ticks[protocol],
				 (client && client < idle ? client : idle) >> LB_REFRESH_SHIFT,
				 __ATOMIC_RELAXED);
		__atomic_store_n(&header->idle_ticks[view.head->id][protocol], idle,
				 __ATOMIC_RELAXED);
	}
	__atomic_store_n(&tracked->client_ticks, client, __ATOMIC_RELAXED);
	__atomic_store_n(&tracked->service, offset, __ATOMIC_RELEASE);
}

/* A record's time lags by a part of the old timeout, which may be more than all of a shorter one.
 */
void flows_publish(struct dataplane *dp, struct lb_header *header,
		   const struct live_service *services, size_t count)
{
	struct shortening list = { .header = header, .tick = flows_tick(dp) };

	for (size_t i = 0; i < count; i++) {
		struct service_view view = stored_view(header, services[i].offset);

		if (dp->index_of[view.head->id])
			list_shorter(&list, &view);
	}
	if (list.any)
		flow_map_visit(&dp->maps.flows, 0, UINT32_MAX, touch_if_shorter, &list);
	for (size_t i = 0; i < count; i++)
		publish_service(header, services[i].offset);
}

/* The flow of a lost record was last heard at `lost`, so if it lives it is heard again within a
 * lifetime of that. The stamp is cleared last, in case the process is killed. */
static void note_loss(struct lb_tracked *tracked, struct stored_service *stored, uint64_t now)
{
	uint32_t lost = __atomic_load_n(&tracked->lost, __ATOMIC_ACQUIRE);
	int32_t age = (int32_t)((uint32_t)(now >> LB_TICK_SHIFT) - lost);
	uint64_t ago = age > 0 ? (uint64_t)(age - 1) << LB_TICK_SHIFT : 0;

	if (!lost)
		return;
	for (int timer = 0; ago < now && timer < TIMER_COUNT; timer++)
		if (stored->timers[timer] && stored->timers[timer] < now - ago)
			stored->timers[timer] = now - ago;
	__sync_bool_compare_and_swap(&tracked->lost, lost, 0);
}

void flows_note_losses(struct dataplane *dp)
{
	struct lb_header *header = dataplane_header(dp);
	uint64_t now = dataplane_now(dp);

	for (size_t i = 0; i < dp->service_count && header->version > 1; i++) {
		struct lb_tracked *tracked = &header->tracked[dp->services[i].id];

		if (tracked->lost)
			note_loss(tracked, dataplane_view(dp, i).stored, now);
		if (tracked->missed) {
			dataplane_view(dp, i).stored->missed_at = now;
			__atomic_store_n(&tracked->missed, false, __ATOMIC_RELEASE);
		}
	}
}
