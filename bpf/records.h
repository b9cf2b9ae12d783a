/* Finds, changes and frees flow records; include/flow_table.h has the layout. */
#pragma once

#include "maps.h"

#define FLOW_CONSTANT(which) LOAD_CONSTANT(LB_CONSTANT_FLOWS + (which))

enum {
	NO_PLACE = -1
};

LB_INLINE void *flow_line(__u32 line)
{
	return bpf_map_lookup_elem(&flows, &line);
}

/* Sets a pointer to one item of a part of the table; `size` divides a line. */
LB_INLINE bool flow_item(__u64 first_line, __u64 index, __u32 size, void **out)
{
	__u8 *line = flow_line(first_line + index / (LB_LINE / size));

	if (RARELY(!line))
		return false;
	OPAQUE(index);
	*out = line + index % (LB_LINE / size) * size;
	return true;
}

#define FLOW_ITEM(part, index, out)                                                                \
	flow_item(FLOW_CONSTANT(part), index, sizeof(**(out)), (void **)(out))

LB_INLINE bool record_at(__u64 place, struct lb_record **record)
{
	return flow_item(0, place, sizeof(**record), (void **)record);
}

LB_INLINE __u64 group_of(__u64 tag, __u32 probe)
{
	return lb_group_index(tag, probe, FLOW_CONSTANT(LB_FRONT_GROUPS),
			      FLOW_CONSTANT(LB_MAIN_GROUPS));
}

LB_INLINE __u64 group_marks(__u64 group)
{
	__u64 *marks;

	return FLOW_ITEM(LB_MARKS_AT, group, &marks) ? ONCE(*marks) : 0;
}

LB_INLINE __u64 flow_tag(const struct lb_flow *flow, __u32 slot)
{
	return lb_flow_tag(&arena()->secret, flow) | slot;
}

LB_INLINE __u64 tick_now(void)
{
	return clock_now() >> LB_TICK_SHIFT;
}

LB_INLINE struct lb_tracked *tracked_of(__u64 service_id)
{
	return (struct lb_tracked *)ARENA_FIELD(tracked) + (service_id & (LB_SERVICE_IDS - 1));
}

/* With no branch on the state, so that the verifier sees one way through a group of records. */
LB_INLINE __u32 record_idle_ticks(__u64 state)
{
	__u64 service = lb_state_service(state), protocol = lb_state_protocol(state);
	__u32 ticks, is_client;

	OPAQUE(protocol);
	ticks = arena()->idle_ticks[service][protocol & 1];
	if (!FEATURE_ON(LB_FEATURE_PERSISTENCE))
		return ticks;
	is_client = (lb_state_kind(state) + 1) >> 2;
	OPAQUE(is_client);
	return ticks + is_client * (tracked_of(service)->client_ticks - ticks);
}

LB_INLINE bool record_is_dead(__u64 state, __u64 tick)
{
	return lb_state_age(state, tick) > lb_lifetime(record_idle_ticks(state));
}

LB_INLINE bool record_swap(struct lb_record *record, __u64 from, __u64 to)
{
	return __sync_val_compare_and_swap(&record->state, from, to) == from;
}

/* A record as it was read. */
struct found_record {
	struct lb_record *record;
	__u64 place, state;
};

/* The tag is read after the state, so that both are of one flow. */
LB_INLINE bool record_is_of(__u64 tag, __u64 mask, struct found_record *found)
{
	if (!record_at(found->place, &found->record))
		return false;
	found->state = ONCE(found->record->state);
	return !((ONCE(found->record->tag) ^ tag) & mask) && lb_state_seat(found->state);
}

/* Gives the place of a record that has the tag in the bits of `mask`, or NO_PLACE. */
LB_STEP record_find(__u64 tag, __u64 mask)
{
	struct found_record found;

#pragma nounroll
	for (__u32 probe = 0; probe < LB_FLOW_PROBES; probe++) {
		__u64 group, set;

		OPAQUE(tag); /* keeps what follows from it off the stack */
		group = group_of(tag, probe);
		set = lb_places_marked(group_marks(group), lb_mark(tag));
#pragma nounroll
		for (int tried = 0; set && tried < LB_GROUP; tried++, set &= set - 1) {
			found.place = group * LB_GROUP + lb_first_place(set);
			if (record_is_of(tag, mask, &found))
				return found.place;
		}
	}
	return NO_PLACE;
}

LB_INLINE void record_write_key(__u64 place, const struct lb_flow *flow)
{
	struct lb_key *key;
	__u32 *ports;

	if (FLOW_ITEM(LB_KEYS_AT, place, &key))
		*key = lb_key_of(flow);
	if (flow->family == 6 && FLOW_ITEM(LB_PORTS_AT, place, &ports))
		*ports = lb_key_ports(flow);
}

/* After the record has changed. The daemon takes the two marks in the other order. */
LB_INLINE void record_tell_peers(__u64 place)
{
	__u64 *word;
	__u8 *line;

	if (FLOW_ITEM(LB_NEWS_AT, place / 64, &word))
		__sync_fetch_and_or(word, 1ULL << place % 64);
	if (FLOW_ITEM(LB_NEWS_LINES_AT, place / (8UL * LB_LINE), &line) && !ONCE(*line))
		ONCE(*line) = 1;
}

/* A change of time alone is news once in each of some periods, which the tag staggers. */
LB_INLINE bool is_news(const struct found_record *found, __u64 to)
{
	__u64 from = found->state, offset = found->record->tag >> 40;
	__u32 period = record_idle_ticks(to) >> LB_NEWS_SHIFT | 1;

	if (lb_state_on_probation(to))
		return false;
	return lb_states_differ(from, to) || ((from >> LB_SEEN_SHIFT) + offset) / period !=
						     ((to >> LB_SEEN_SHIFT) + offset) / period;
}

/* Does nothing if somebody else has changed the record meanwhile. */
LB_INLINE void record_change(const struct found_record *found, __u64 to, const struct lb_flow *flow)
{
	if (!record_swap(found->record, found->state, to | LB_KEYED))
		return;
	if (RARELY(!(found->state & LB_KEYED)))
		record_write_key(found->place, flow);
	if (RARELY(arena()->sharing) && is_news(found, to | LB_KEYED))
		record_tell_peers(found->place);
}

/* Takes an empty place by its mark. The stores that follow need not wait for memory, and a reader
 * that sees only one of them finds no record. */
LB_INLINE bool record_fill(__u64 place, __u64 tag, __u64 state)
{
	__u32 shift = place % LB_GROUP * 8;
	struct lb_record *record;
	__u64 *marks, before;

	if (!FLOW_ITEM(LB_MARKS_AT, place / LB_GROUP, &marks) || !record_at(place, &record))
		return false;
	before = ONCE(*marks);
	if (before >> shift & 0xff ||
	    __sync_val_compare_and_swap(marks, before, before | lb_mark(tag) << shift) != before)
		return false;
	ONCE(record->tag) = tag;
	ONCE(record->state) = state;
	return true;
}

/* Puts another flow's record in a record's place or, with a `state` of 0, none. While the tag is
 * written the record names nobody, so no reader pairs one flow's tag with another's backend. */
LB_INLINE bool record_replace(const struct found_record *found, __u64 tag, __u64 state, __u64 tick)
{
	__u8 *mark;

	if (!FLOW_ITEM(LB_MARKS_AT, found->place, &mark) ||
	    !record_swap(found->record, found->state, lb_state_busy(state ?: found->state, tick)))
		return false;
	ONCE(found->record->tag) = tag;
	__sync_lock_test_and_set(&found->record->state, state);
	ONCE(*mark) = state ? lb_mark(tag) : 0;
	return true;
}

/* Reads what record_find() has found. A dead record is freed, so that a flow never has two. */
LB_INLINE bool record_read_live(const struct lb_service *service, __u64 tag,
				struct found_record *found)
{
	if (!record_is_of(tag, service->tag_mask, found))
		return false;
	if (lb_state_service(found->state) == service->id &&
	    !record_is_dead(found->state, tick_now()))
		return true;
	record_replace(found, 0, 0, tick_now());
	return false;
}

/* A seat and a small number, as one of a step's five arguments or as its result. */
LB_INLINE __u32 seat_with(__u32 seat, __u32 number)
{
	return seat | number << 16;
}

LB_INLINE __u32 seat_in(__u32 pair)
{
	return pair & (LB_MAX_SEATS - 1);
}

LB_INLINE __u32 number_in(__u32 pair)
{
	return pair >> 16;
}
