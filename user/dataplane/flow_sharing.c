/* The records that peers are told of, and those that they tell of. */
#include <netinet/in.h>

#include "dataplane/flow_keys.h"
#include "dataplane/sweep.h"

enum {
	NEWS_WORDS = LB_LINE / sizeof(uint64_t), /* in a line */
	TRIES = 3,
	BATCH = 16, /* records whose trips to memory overlap */
};

void flow_records_share(struct dataplane *dp, bool on)
{
	if (dp->program >= 0)
		__atomic_store_n(&dataplane_header(dp)->sharing, on, __ATOMIC_RELEASE);
}

/* With peers the table is used all the time, so it stays mapped. */
static bool open_all(struct dataplane *dp, struct flow_map *map)
{
	struct error ignored;

	return dp->program >= 0 &&
	       (dp->maps.flows.memory || !array_map_all(&dp->maps.flows, &ignored)) &&
	       !flow_map_open(map, &dp->maps.flows, 0, UINT32_MAX);
}

struct news {
	const struct dataplane *dp;
	const struct config *config;
	struct flow_map map;
	uint64_t tick;
	struct flow_record *out;
	size_t count, room;
};

/* Each mark is cleared before what it stands for is read, so no change goes unheard. */
static void take_word(struct news *news, uint64_t index)
{
	uint64_t *word = &news->map.news[index];
	uint64_t bits = __atomic_exchange_n(word, 0, __ATOMIC_SEQ_CST);
	struct flow_entry entry;

	for (; bits && news->count < news->room; bits &= bits - 1) {
		struct flow_record *record = &news->out[news->count];

		if (flow_map_read(&news->map, index * 64 + __builtin_ctzll(bits), &entry) &&
		    flow_keys_describe(news->dp, news->config, &news->map, &entry, news->tick,
				       record))
			news->count += record->client.family && !record->probation;
	}
	if (bits)
		__atomic_fetch_or(word, bits, __ATOMIC_SEQ_CST);
}

static void take_line(struct news *news, uint32_t line)
{
	(void)__atomic_exchange_n(&news->map.news_lines[line], 0, __ATOMIC_SEQ_CST);
	for (uint64_t word = (uint64_t)line * NEWS_WORDS; word < (line + 1UL) * NEWS_WORDS; word++)
		if (__atomic_load_n(&news->map.news[word], __ATOMIC_SEQ_CST))
			take_word(news, word);
	if (news->count == news->room)
		__atomic_store_n(&news->map.news_lines[line], 1, __ATOMIC_RELEASE);
}

/* It goes on where the last call stopped, so that busy lines cannot starve the others. */
size_t flow_records_news(struct dataplane *dp, const struct config *config, struct flow_record *out,
			 size_t room)
{
	struct news news = { dp, config, .tick = flows_tick(dp), .out = out, .room = room };
	uint32_t lines, line = dp->sweep.next_news;

	if (!open_all(dp, &news.map))
		return 0;
	lines = news.map.shape.news_lines - news.map.shape.news;
	for (uint32_t done = 0; done < lines && news.count < room; done++, line++) {
		if (line >= lines)
			line = 0;
		if (__atomic_load_n(&news.map.news_lines[line], __ATOMIC_RELAXED))
			take_line(&news, line);
	}
	dp->sweep.next_news = line;
	return news.count;
}

/* A peer's record in this table's terms. */
struct import {
	struct service_view view;
	struct lb_flow flow;
	struct lb_record record; /* no state: it is not wanted here */
	bool is_second_hand;
};

static uint32_t phase_of(const struct flow_record *record)
{
	enum lb_stage stage = record->probation ? LB_STAGE_ONCE : LB_STAGE_OPEN;

	if (record->kind == FLOW_CLIENT)
		return lb_phase(LB_KIND_CLIENT, stage);
	if (record->protocol == IPPROTO_UDP)
		return lb_phase(LB_KIND_UDP, stage);
	if (record->stage == FLOW_OPENING)
		return lb_phase(LB_KIND_SYN, LB_STAGE_ONCE);
	if (record->stage != FLOW_OPEN)
		stage = record->stage == FLOW_CLOSING ? LB_STAGE_FIN : LB_STAGE_RST;
	return lb_phase(LB_KIND_TCP, stage);
}

static bool is_tracked_here(const struct service_view *view, uint64_t state)
{
	uint8_t mode = view->stored->tracking[lb_state_protocol(state)];

	if (lb_state_kind(state) == LB_KIND_CLIENT)
		return view->stored->client_ticks;
	return mode == STORED_ON_CHANGE || mode == STORED_ALWAYS;
}

static struct import translate(const struct dataplane *dp, const struct flow_record *record,
			       uint64_t tick)
{
	int64_t age = (int64_t)record->age_ms * 1000000 / (1 << LB_TICK_SHIFT);
	struct import import = { .flow = flow_keys_flow(record), .is_second_hand = record->remote };
	uint64_t state;

	if (record->service >= dp->service_count || !record->client.family ||
	    record->backend >= dp->services[record->service].member_count ||
	    age > lb_lifetime(CONFIG_MAX_IDLE_TIMEOUT))
		return import;
	import.view = dataplane_view(dp, record->service);
	state = lb_state(tick - (age < -LB_MOST_AHEAD / 2 ? -LB_MOST_AHEAD / 2 : age),
			 import.view.head->id,
			 dp->services[record->service].seat_of[record->backend],
			 phase_of(record) | LB_KEYED | LB_REMOTE);
	if (!is_tracked_here(&import.view, state) || flows_time_left(dp, state, tick) < 0)
		return import;
	import.record.tag = flow_keys_tag(dp, &import.view, &import.flow, record->kind);
	if (record->kind == FLOW_CONNECTION && record->stage == FLOW_OPEN &&
	    flows_repeat_default(&import.view, import.record.tag, state))
		state |= LB_DEFAULT;
	import.record.state = state;
	return import;
}

/* What the record is to become, given ours and theirs. */
static uint64_t merge(const struct dataplane *dp, uint64_t ours, const struct import *import,
		      uint64_t tick)
{
	uint64_t theirs = import->record.state;
	bool is_later = lb_state_age(theirs, tick) < lb_state_age(ours, tick);

	if (lb_state_service(ours) != lb_state_service(theirs) ||
	    flows_time_left(dp, ours, tick) < 0)
		return theirs;
	if (lb_state_seat(ours) != lb_state_seat(theirs))
		return !import->is_second_hand &&
				       (is_later || ours & LB_REMOTE || lb_state_on_probation(ours))
			       ? theirs
			       : ours;
	if (is_later && !lb_state_on_probation(theirs))
		return ours & LB_REMOTE ? theirs : theirs & ~(uint64_t)LB_REMOTE;
	if (lb_state_stage(theirs) > lb_state_stage(ours))
		return (ours & ~(uint64_t)(LB_PHASE_MASK | LB_DEFAULT)) |
		       (theirs & (LB_PHASE_MASK | LB_DEFAULT));
	return ours;
}

static enum lb_rank rank_of(const struct dataplane *dp, const struct flow_entry *entry,
			    uint64_t tick)
{
	struct service_view view;

	if (!lb_state_seat(entry->state))
		return LB_RANK_KEPT;
	if (!flows_live_view(dp, entry->state, tick, &view))
		return LB_RANK_FREE;
	if (entry->state & LB_DEFAULT && !flows_repeat_default(&view, entry->tag, entry->state))
		return LB_RANK_KEPT;
	return lb_rank(entry->state, lb_state_age(entry->state, tick));
}

/* Tells the sweep, as the program would. */
static void report_loss(const struct dataplane *dp, uint64_t state, uint64_t tick)
{
	struct lb_tracked *tracked = &dataplane_header(dp)->tracked[lb_state_service(state)];

	__atomic_store_n(&tracked->lost, (uint32_t)tick | 1, __ATOMIC_RELEASE);
}

static bool find_place(const struct dataplane *dp, const struct flow_map *map,
		       const struct lb_record *record, struct flow_entry *out)
{
	enum lb_rank weakest = lb_rank_displaced_by(record->state) - 1;
	uint64_t tick = flows_tick(dp);
	struct flow_entry entry;

	for (uint32_t i = LB_GROUP; i < FLOW_PLACES; i++)
		if (flow_map_read(map, flow_map_place(map, record->tag, i), &entry) &&
		    rank_of(dp, &entry, tick) > weakest) {
			weakest = rank_of(dp, &entry, tick);
			*out = entry;
		}
	if (weakest < lb_rank_displaced_by(record->state))
		return false;
	if (weakest == LB_RANK_DEFAULT || weakest == LB_RANK_DEFAULT_ONCE)
		report_loss(dp, out->state, tick);
	return true;
}

/* Packets look for a record only in a watched slot. A table with none may be shared with other
 * services, so it has to be written anew. */
static void make_known(struct dataplane *dp, const struct import *import)
{
	const struct service_view *view = &import->view;
	uint32_t slot = import->record.tag & LB_SLOT_MASK, entry = stored_entry(view, slot);
	uint64_t state = import->record.state;
	uint16_t id = view->head->id;

	view->stored->has_peers = true;
	if (entry >> 1 == lb_state_seat(state) || !sweep_needs_watch(view, state))
		return;
	sweep_hold(&dp->sweep, id, slot);
	if (entry & LB_WATCHED)
		return;
	if (!view->stored->watched) {
		dp->sweep.services[id].needs_watches = true;
		dp->due = dataplane_now(dp);
		return;
	}
	__atomic_fetch_or(&view->table[slot << view->head->entry_shift], LB_WATCHED,
			  __ATOMIC_RELEASE);
	view->stored->watched++;
	dp->services[dp->index_of[id] - 1].all_running = false;
}

/* False if there is no room, or a packet has just changed the place. */
static bool try_store(struct dataplane *dp, const struct flow_map *map, const struct import *import,
		      uint64_t tick)
{
	struct flow_entry entry;

	if (flow_map_find(map, import->record.tag, &entry)) {
		uint64_t state = merge(dp, entry.state, import, tick) | LB_KEYED;

		if (entry.tag != import->record.tag) /* its slot under the new geometry */
			__sync_bool_compare_and_swap(&map->records[entry.place].tag, entry.tag,
						     import->record.tag);
		if (state != entry.state && !flow_map_change(map, &entry, state))
			return false;
		if (entry.state & LB_KEYED)
			return true;
	} else if (!(flow_map_find_empty(map, import->record.tag, &entry) ||
		     find_place(dp, map, &import->record, &entry)) ||
		   !flow_map_replace(map, &entry, import->record, tick)) {
		return false;
	}
	map->keys[entry.place] = lb_key_of(&import->flow);
	if (import->flow.family == 6)
		map->ports[entry.place] = lb_key_ports(&import->flow);
	return true;
}

static bool store(struct dataplane *dp, const struct flow_map *map, const struct import *import,
		  uint64_t tick)
{
	for (int tries = 0; tries < TRIES; tries++)
		if (try_store(dp, map, import, tick))
			return true;
	return false;
}

static void prefetch(const struct flow_map *map, uint64_t tag)
{
	uint64_t place = flow_map_place(map, tag, LB_GROUP);

	__builtin_prefetch(&map->marks[place]);
	__builtin_prefetch(&map->marks[flow_map_place(map, tag, 2 * LB_GROUP)]);
	__builtin_prefetch(&map->records[place], 1);
	__builtin_prefetch(&map->keys[place], 1);
}

/* Returns how many found no room. */
static size_t store_batch(struct dataplane *dp, const struct flow_map *map,
			  const struct flow_record *records, size_t count, uint64_t tick)
{
	struct import imports[BATCH];
	size_t refused = 0;

	for (size_t i = 0; i < count; i++) {
		imports[i] = translate(dp, &records[i], tick);
		prefetch(map, imports[i].record.tag);
	}
	for (const struct import *import = imports; import < imports + count; import++) {
		if (!import->record.state)
			continue;
		if (store(dp, map, import, tick)) {
			make_known(dp, import);
			continue;
		}
		if (import->record.state & LB_DEFAULT)
			report_loss(dp, import->record.state, tick);
		refused++;
	}
	return refused;
}

size_t flow_records_import(struct dataplane *dp, const struct config *config,
			   const struct flow_record *records, size_t count)
{
	uint64_t tick = flows_tick(dp);
	struct flow_map map;
	size_t refused = 0;

	if (config->service_count != dp->service_count || !open_all(dp, &map))
		return count;
	for (size_t first = 0; first < count; first += BATCH)
		refused += store_batch(dp, &map, records + first,
				       count - first < BATCH ? count - first : BATCH, tick);
	return refused;
}
