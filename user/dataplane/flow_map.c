#include "dataplane/flow_map.h"

#include <errno.h>
#include <sys/mman.h>
#include <unistd.h>

enum {
	/* 2.625 places a flow. With two groups to choose from, hardly one flow in a million finds
	 * both full. */
	PLACES_FOR_EIGHT_FLOWS = 21,
	GROUP_GRAIN = 64, /* their number is a multiple of this, so every part fills whole lines */
	FRONT_SHIFT = 7,  /* the front is about 1/128 of the groups */
	STRIDE = 1 << 15, /* groups that are mapped at a time */
	LAYOUT_1_SEEN_SHIFT = 29,
};

static uint32_t lines_for(uint32_t groups, size_t bytes_a_group)
{
	return (groups * bytes_a_group + LB_LINE - 1) / LB_LINE;
}

/* The number of lines is odd, which layout 1's never is. */
static struct flow_shape shape_with(uint32_t groups)
{
	struct flow_shape shape = { .front = ((groups >> FRONT_SHIFT) | (LB_NEIGHBOURS - 1)) + 1,
				    .groups = groups };

	shape.main = groups - shape.front;
	shape.keys = lines_for(groups, LB_GROUP * sizeof(struct lb_record));
	shape.ports = shape.keys + lines_for(groups, LB_GROUP * sizeof(struct lb_key));
	shape.marks = shape.ports + lines_for(groups, LB_GROUP * sizeof(uint32_t));
	shape.news = shape.marks + lines_for(groups, LB_GROUP);
	shape.news_lines = shape.news + lines_for(groups, 1);
	shape.notes = shape.news_lines + lines_for(shape.news_lines - shape.news, 1);
	shape.end = (shape.notes + LB_NOTE_CPUS * LB_NOTE_LINES) | 1;
	return shape;
}

struct flow_shape flow_shape_for(uint32_t max_flows)
{
	uint64_t grain = 8UL * LB_GROUP * GROUP_GRAIN;
	uint32_t grains = ((uint64_t)max_flows * PLACES_FOR_EIGHT_FLOWS + grain - 1) / grain;

	return shape_with((grains ?: 1) * GROUP_GRAIN);
}

struct flow_shape flow_shape_of(const struct array_map *map)
{
	uint32_t grains = map->entries / shape_with(GROUP_GRAIN).news_lines;
	uint32_t groups = map->entries / 2, front = (groups >> FRONT_SHIFT) + 1;

	if (!map->entries)
		return (struct flow_shape){ 0 };
	if (map->entries % 2 == 0)
		return (struct flow_shape){ front, groups - front, groups, .end = map->entries,
					    .is_layout_1 = true };
	while (grains > 1 && shape_with(grains * GROUP_GRAIN).end > map->entries)
		grains--;
	return shape_with(grains * GROUP_GRAIN);
}

/* Maps the pages that hold these groups' share of one part over the same part of `start`. */
static bool map_part(uint8_t *start, const struct array_map *map, uint32_t line,
		     size_t bytes_a_group, const uint32_t groups[2])
{
	size_t page = sysconf(_SC_PAGESIZE), part = (size_t)line * LB_LINE;
	size_t from = (part + groups[0] * bytes_a_group) / page * page;

	return mmap(start + from, part + groups[1] * bytes_a_group - from, PROT_READ | PROT_WRITE,
		    MAP_SHARED | MAP_FIXED, map->fd, from) != MAP_FAILED;
}

static bool map_groups(uint8_t *start, const struct array_map *map, const struct flow_shape *shape,
		       const uint32_t groups[2])
{
	return map_part(start, map, 0, LB_GROUP * sizeof(struct lb_record), groups) &&
	       (shape->is_layout_1 ||
		(map_part(start, map, shape->keys, LB_GROUP * sizeof(struct lb_key), groups) &&
		 map_part(start, map, shape->ports, LB_GROUP * sizeof(uint32_t), groups) &&
		 map_part(start, map, shape->marks, LB_GROUP, groups)));
}

static void find_parts(struct flow_map *out, struct lb_bucket *lines)
{
	out->records = (struct lb_record *)lines;
	out->keys = (struct lb_key *)(lines + out->shape.keys);
	out->ports = (uint32_t *)(lines + out->shape.ports);
	out->marks = (uint8_t *)(lines + out->shape.marks);
	out->news = (uint64_t *)(lines + out->shape.news);
	out->news_lines = (uint8_t *)(lines + out->shape.news_lines);
}

int flow_map_open(struct flow_map *out, const struct array_map *map, uint32_t first, uint32_t count)
{
	struct flow_shape shape = flow_shape_of(map);
	uint32_t groups[2] = { first, count < shape.groups - first ? first + count : shape.groups };
	void *start = map->memory
			      ?: mmap(NULL, array_bytes(map), PROT_NONE,
				      MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);

	if (start == MAP_FAILED)
		return -ENOMEM;
	*out = (struct flow_map){ .shape = shape, .own_size = map->memory ? 0 : array_bytes(map) };
	find_parts(out, start);
	if (map->memory || map_groups(start, map, &shape, groups))
		return 0;
	flow_map_close(out);
	return -ENOMEM;
}

void flow_map_close(struct flow_map *map)
{
	if (map->own_size)
		munmap(map->records, map->own_size);
	map->own_size = 0;
}

bool flow_map_read(const struct flow_map *map, uint64_t place, struct flow_entry *out)
{
	const struct lb_record *record = &map->records[place];
	uint64_t state = __atomic_load_n(&record->state, __ATOMIC_ACQUIRE);

	if (!state)
		return false;
	*out = (struct flow_entry){ place, __atomic_load_n(&record->tag, __ATOMIC_ACQUIRE),
				    map->shape.is_layout_1 ? lb_state_of_layout_1(state) : state };
	return true;
}

static uint64_t group_of(const struct flow_map *map, uint64_t tag, uint32_t probe)
{
	const struct flow_shape *shape = &map->shape;

	return shape->is_layout_1 ? lb_group_of_layout_1(tag, probe, shape->front, shape->main)
				  : lb_group_index(tag, probe, shape->front, shape->main);
}

uint64_t flow_map_place(const struct flow_map *map, uint64_t tag, uint32_t which)
{
	return group_of(map, tag, which / LB_GROUP) * LB_GROUP + which % LB_GROUP;
}

static uint64_t places_marked(const struct flow_map *map, uint64_t group, uint64_t mark)
{
	const uint64_t *marks = (const uint64_t *)map->marks + group;

	return lb_places_marked(__atomic_load_n(marks, __ATOMIC_ACQUIRE), mark);
}

bool flow_map_find(const struct flow_map *map, uint64_t tag, struct flow_entry *out)
{
	for (uint32_t probe = 0; probe < LB_FLOW_PROBES; probe++) {
		uint64_t group = group_of(map, tag, probe);
		uint64_t set = map->shape.is_layout_1 ? LB_EACH_BYTE << 7
						      : places_marked(map, group, lb_mark(tag));

		for (; set; set &= set - 1)
			if (flow_map_read(map, group * LB_GROUP + lb_first_place(set), out) &&
			    !((out->tag ^ tag) >> LB_SLOT_BITS) && lb_state_seat(out->state))
				return true;
	}
	return false;
}

bool flow_map_find_empty(const struct flow_map *map, uint64_t tag, struct flow_entry *out)
{
	uint64_t empty[LB_FLOW_PROBES];
	uint32_t probe;

	for (probe = 0; probe < LB_FLOW_PROBES; probe++)
		empty[probe] = places_marked(map, group_of(map, tag, probe), 0);
	probe = empty[0] ? 0 : 1 + lb_prefers_second(empty[1], empty[2]);
	*out = (struct flow_entry){ .place = group_of(map, tag, probe) * LB_GROUP +
					     lb_first_place(empty[probe]) };
	return empty[probe];
}

bool flow_map_change(const struct flow_map *map, const struct flow_entry *entry, uint64_t state)
{
	__u64 *place = &map->records[entry->place].state;
	uint64_t from = entry->state;

	if (map->shape.is_layout_1) {
		from = __atomic_load_n(place, __ATOMIC_ACQUIRE);
		if (lb_state_of_layout_1(from) != entry->state)
			return false;
		state = from + ((uint64_t)lb_state_age(entry->state, state >> LB_SEEN_SHIFT)
				<< LAYOUT_1_SEEN_SHIFT);
	}
	return __sync_bool_compare_and_swap(place, from, state);
}

static bool take_mark(const struct flow_map *map, uint64_t place, uint64_t tag)
{
	return __sync_bool_compare_and_swap(&map->marks[place], 0, lb_mark(tag));
}

/* In the program's order: see include/flow_table.h. */
bool flow_map_replace(const struct flow_map *map, const struct flow_entry *entry,
		      struct lb_record record, uint64_t tick)
{
	uint64_t busy = lb_state_busy(record.state ?: entry->state, tick);
	struct lb_record *place = &map->records[entry->place];

	if (map->shape.is_layout_1 || !(entry->state ? flow_map_change(map, entry, busy)
						     : take_mark(map, entry->place, record.tag)))
		return false;
	__atomic_store_n(&place->tag, record.tag, __ATOMIC_RELEASE);
	__atomic_store_n(&place->state, record.state, __ATOMIC_RELEASE);
	if (entry->state)
		__atomic_store_n(&map->marks[entry->place], record.state ? lb_mark(record.tag) : 0,
				 __ATOMIC_RELEASE);
	return true;
}

int flow_map_visit(const struct array_map *map, uint32_t first, uint32_t count, flow_visitor *visit,
		   void *context)
{
	uint32_t groups = flow_shape_of(map).groups;
	uint32_t end = count < groups - first ? first + count : groups;

	for (; first < end; first += STRIDE) {
		uint64_t last = end - first < STRIDE ? end : first + STRIDE;
		struct flow_entry entry;
		struct flow_map window;
		int result = flow_map_open(&window, map, first, STRIDE);

		if (result)
			return result;
		for (uint64_t place = (uint64_t)first * LB_GROUP; place < last * LB_GROUP; place++)
			if (window.records[place].state && flow_map_read(&window, place, &entry))
				visit(context, &window, &entry);
		flow_map_close(&window);
	}
	return 0;
}
