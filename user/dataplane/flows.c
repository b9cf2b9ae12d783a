#include "dataplane/flows.h"

#include <errno.h>
#include <stdbool.h>
#include <sys/mman.h>

/* At a third full, fewer than one flow in 100,000 finds all of its buckets taken. */
enum {
	RECORDS_FOR_A_FLOW = 3,
	LEAST_BUCKETS = 2 * LB_BUCKET_GRAIN
};

uint32_t flows_buckets(uint32_t max_flows)
{
	uint32_t grain = LB_BUCKET_GRAIN * LB_WAYS;
	uint32_t buckets =
		((uint64_t)max_flows * RECORDS_FOR_A_FLOW + grain - 1) / grain * LB_BUCKET_GRAIN;

	return buckets < LEAST_BUCKETS ? LEAST_BUCKETS : buckets;
}

static int visit_stride(const struct array_map *map, uint32_t first, uint32_t count,
			flow_visitor *visit, void *context)
{
	size_t size = count * sizeof(struct lb_bucket);
	struct lb_record *records = mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_SHARED, map->fd,
					 first * sizeof(struct lb_bucket));

	if (records == MAP_FAILED)
		return -errno;
	for (size_t i = 0; i < (size_t)count * LB_WAYS; i++) {
		uint64_t state = __atomic_load_n(&records[i].state, __ATOMIC_ACQUIRE);

		if (state)
			visit(context, &records[i], state);
	}
	munmap(records, size);
	return 0;
}

int flows_visit(const struct array_map *map, uint32_t first, uint32_t count, flow_visitor *visit,
		void *context)
{
	uint32_t end = count < map->entries - first ? first + count : map->entries;
	int result = 0;

	for (; !result && first < end; first += FLOWS_STRIDE)
		result = visit_stride(map, first,
				      end - first < FLOWS_STRIDE ? end - first : FLOWS_STRIDE,
				      visit, context);
	return result;
}

static bool swap_state(struct lb_record *record, uint64_t from, uint64_t to)
{
	return __sync_bool_compare_and_swap(&record->state, from, to);
}

/* As in the program, a record names nobody while its tag is written. */
static bool rewrite(struct lb_record *record, uint64_t from, uint64_t tick, struct lb_record to)
{
	uint64_t busy = lb_state(tick, lb_state_service(from | to.state), LB_NOBODY, LB_PHASE_OPEN);
	uint64_t tag;

	if (!swap_state(record, from, busy))
		return false;
	tag = __atomic_exchange_n(&record->tag, to.tag, __ATOMIC_SEQ_CST);
	if (swap_state(record, busy, to.state))
		return true;
	/* The flow that it had has just come back and taken it. */
	__atomic_store_n(&record->tag, tag, __ATOMIC_SEQ_CST);
	return false;
}

void flows_clear(struct lb_record *record, uint64_t state, uint64_t tick)
{
	rewrite(record, state, tick, (struct lb_record){ 0 });
}

void flows_touch(struct lb_record *record, uint64_t state, uint64_t tick)
{
	swap_state(record, state,
		   lb_state(tick, lb_state_service(state), lb_state_seat(state),
			    lb_state_phase(state)));
}

static struct lb_record *place_of(const struct array_map *map, uint64_t tag, uint32_t place)
{
	struct lb_bucket *buckets = map->memory;

	return &buckets[lb_bucket_index(tag, place / LB_WAYS, map->entries)].way[place % LB_WAYS];
}

static void copy_record(void *context, struct lb_record *record, uint64_t state)
{
	struct lb_record copy = { record->tag, state };

	for (uint32_t i = 0; i < LB_FLOW_PROBES * LB_WAYS; i++)
		if (place_of(context, copy.tag, i)->tag == copy.tag)
			return;
	for (uint32_t i = 0; i < LB_FLOW_PROBES * LB_WAYS; i++)
		if (rewrite(place_of(context, copy.tag, i), 0, lb_state_tick(state), copy))
			return;
}

int flows_migrate(struct array_map *to, const struct array_map *from, struct error *err)
{
	int result = array_map_all(to, err);

	if (result)
		return result;
	result = flows_visit(from, 0, from->entries, copy_record, to);
	munmap(to->memory, array_bytes(to));
	to->memory = NULL;
	return result ? error_system(err, result, "cannot read the flow table") : 0;
}

struct shortening {
	bool any, shorter[LB_SERVICE_IDS][LB_PROTOCOLS];
	const struct lb_header *header;
	uint64_t tick;
};

static void touch_if_shorter(void *context, struct lb_record *record, uint64_t state)
{
	const struct shortening *list = context;
	uint32_t id = lb_state_service(state), protocol = lb_state_protocol(state);

	if (list->shorter[id][protocol] &&
	    lb_state_age(state, list->tick) <= lb_lifetime(list->header->idle_ticks[id][protocol]))
		flows_touch(record, state, list->tick);
}

/* A record's time lags by a part of the old timeout, which may be more than all of a shorter one.
 */
void flows_publish(struct dataplane *dp, struct lb_header *header,
		   const struct live_service *services, size_t count)
{
	struct shortening list = { .header = header, .tick = dataplane_now(dp) >> LB_TICK_SHIFT };

	for (size_t i = 0; i < count; i++) {
		struct service_view view = stored_view(header, services[i].offset);
		uint16_t id = view.head->id;

		for (int protocol = 0; dp->index_of[id] && protocol < LB_PROTOCOLS; protocol++)
			list.any |= list.shorter[id][protocol] = view.stored->idle_ticks[protocol] <
								 header->idle_ticks[id][protocol];
	}
	if (list.any)
		flows_visit(&dp->maps.flows, 0, dp->maps.flows.entries, touch_if_shorter, &list);
	for (size_t i = 0; i < count; i++) {
		struct service_view view = stored_view(header, services[i].offset);

		for (int protocol = 0; protocol < LB_PROTOCOLS; protocol++)
			__atomic_store_n(&header->idle_ticks[view.head->id][protocol],
					 view.stored->idle_ticks[protocol], __ATOMIC_RELAXED);
	}
}

void flows_constants(const struct maps *maps, uint32_t *values)
{
	values[0] = maps->flows.entries;
}
