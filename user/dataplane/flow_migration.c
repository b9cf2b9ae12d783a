/* Copies one flow table into another, while packets bring their own records along. */
#include "dataplane/flows.h"

struct migration {
	struct flow_map to;
	bool of_kept; /* established flows go first, in case the rest do not fit */
};

/* The earlier release was killed while it changed `max_flows`. Its program reads both tables, and
 * takes a record with a state but no tag for another flow's. It reads only half of a front group.
 */
static void copy_within_layout_1(const struct flow_map *to, const struct lb_record *record)
{
	for (uint32_t i = LB_GROUP; i < FLOW_PLACES; i++) {
		struct lb_record *place = &to->records[flow_map_place(to, record->tag, i)];

		if (!place->tag && __sync_bool_compare_and_swap(&place->state, 0, record->state)) {
			__atomic_store_n(&place->tag, record->tag, __ATOMIC_RELEASE);
			return;
		}
	}
}

static bool copy_to_empty_place(const struct flow_map *to, const struct flow_map *from,
				const struct flow_entry *entry)
{
	struct flow_entry place;

	if (!flow_map_find_empty(to, entry->tag, &place) ||
	    !flow_map_replace(to, &place, (struct lb_record){ entry->tag, entry->state },
			      entry->state >> LB_SEEN_SHIFT))
		return false;
	if (entry->state & LB_KEYED) {
		to->keys[place.place] = from->keys[entry->place];
		to->ports[place.place] = from->ports[entry->place];
	}
	return true;
}

static void copy_record(void *context, const struct flow_map *from, const struct flow_entry *entry)
{
	const struct migration *migration = context;
	const struct flow_map *to = &migration->to;
	struct flow_entry present;

	if (!lb_state_seat(entry->state) ||
	    (lb_state_stage(entry->state) == LB_STAGE_OPEN || entry->state & LB_DEFAULT) !=
		    migration->of_kept ||
	    flow_map_find(to, entry->tag, &present))
		return;
	if (to->shape.is_layout_1)
		copy_within_layout_1(to, &from->records[entry->place]);
	else if (!copy_to_empty_place(to, from, entry)) /* a packet may just have taken the place */
		copy_to_empty_place(to, from, entry);
}

int flows_migrate(struct array_map *to, const struct array_map *from, struct error *err)
{
	struct migration migration = { .of_kept = true };
	int result = flow_map_open(&migration.to, to, 0, UINT32_MAX);

	if (!result)
		result = flow_map_visit(from, 0, UINT32_MAX, copy_record, &migration);
	migration.of_kept = false;
	if (!result)
		result = flow_map_visit(from, 0, UINT32_MAX, copy_record, &migration);
	flow_map_close(&migration.to);
	return result ? error_system(err, result, "cannot read the flow table") : 0;
}
