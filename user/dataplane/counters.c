#include "dataplane/counters.h"

#include <bpf/libbpf.h>
#include <errno.h>
#include <stdlib.h>

enum {
	COUNTERS_IN_A_PAGE = 256,
	BYTES_FOR_A_SEAT = sizeof(struct lb_counter) + sizeof(struct lb_tally)
};

bool counters_have_tallies(const struct array_map *map)
{
	return map->value_size % (COUNTERS_IN_A_PAGE * sizeof(struct lb_counter)) == LB_LINE;
}

uint32_t counters_capacity(const struct array_map *map)
{
	return counters_have_tallies(map) ? (map->value_size - LB_LINE) / BYTES_FOR_A_SEAT
					  : map->value_size / sizeof(struct lb_counter);
}

static uint32_t tallies_capacity(const struct array_map *map)
{
	return counters_have_tallies(map) ? counters_capacity(map) : 0;
}

static struct lb_counter *row_of(const struct array_map *map, uint32_t row)
{
	return (struct lb_counter *)((uint8_t *)map->memory + (size_t)row * map->value_size);
}

static struct lb_tally *tally_at(const struct array_map *map, uint32_t row, uint32_t index)
{
	return (struct lb_tally *)(row_of(map, row) + counters_capacity(map)) + index;
}

static void mark_taken(struct counter_pool *pool, uint32_t index)
{
	pool->taken[index / 8] |= 1 << index % 8;
	if (index >= pool->end)
		pool->end = index + 1;
}

int counter_pool_open(struct counter_pool *pool, struct lb_header *header,
		      const struct array_map *tallies)
{
	*pool = (struct counter_pool){ calloc(COUNTER_LIMIT / 8, 1), tallies, LB_FIRST_COUNTER,
				       LB_FIRST_COUNTER };
	if (!pool->taken)
		return -ENOMEM;
	for (uint32_t i = 0; header && i < stored_root(header)->service_count; i++) {
		struct service_view view = stored_view(header, stored_services(header)[i]);

		mark_taken(pool, view.head->counter);
		for (uint32_t seat = 0; seat < view.head->seat_count; seat++)
			mark_taken(pool, view.backends[seat].counter);
	}
	return 0;
}

uint32_t counter_pool_take(struct counter_pool *pool)
{
	while (pool->next < COUNTER_LIMIT - 1 && pool->taken[pool->next / 8] >> pool->next % 8 & 1)
		pool->next++;
	mark_taken(pool, pool->next);
	for (uint32_t row = 0;
	     pool->next < tallies_capacity(pool->tallies) && row < pool->tallies->entries; row++)
		*tally_at(pool->tallies, row, pool->next) = (struct lb_tally){ 0 };
	return pool->next;
}

void counter_pool_close(struct counter_pool *pool)
{
	free(pool->taken);
	pool->taken = NULL;
}

int counters_create(struct array_map *map, uint32_t capacity, struct error *err)
{
	size_t pages = (capacity + COUNTERS_IN_A_PAGE - 1) / COUNTERS_IN_A_PAGE;
	int cpus = libbpf_num_possible_cpus(), result;

	if (cpus < 0)
		return error_system(err, cpus, "cannot read /sys/devices/system/cpu/possible");
	result = array_create(map, "ringlb_counters",
			      pages * COUNTERS_IN_A_PAGE * BYTES_FOR_A_SEAT + LB_LINE, cpus + 1,
			      err);
	return result ? result : array_map_all(map, err);
}

void counters_carry(const struct array_map *to, const struct array_map *from)
{
	struct lb_counter *corrections = row_of(to, to->entries - 1);

	for (uint32_t i = 0; i < counters_capacity(from) && i < counters_capacity(to); i++) {
		corrections[i] = counters_read(from, i);
		*tally_at(to, to->entries - 1, i) = tallies_read(from, i);
	}
}

void counters_add(const struct array_map *map, uint32_t index, uint64_t packets)
{
	row_of(map, map->entries - 1)[index].packets += packets;
}

struct lb_counter counters_read(const struct array_map *map, uint32_t index)
{
	struct lb_counter sum = { 0 };

	for (uint32_t row = 0; index < counters_capacity(map) && row < map->entries; row++) {
		const volatile struct lb_counter *counter = row_of(map, row) + index;

		sum.packets += counter->packets;
		sum.bytes += counter->bytes;
	}
	return sum;
}

struct lb_tally tallies_read(const struct array_map *map, uint32_t index)
{
	struct lb_tally sum = { 0 };

	for (uint32_t row = 0; index < tallies_capacity(map) && row < map->entries; row++) {
		const volatile struct lb_tally *tally = tally_at(map, row, index);

		sum.returned.packets += tally->returned.packets;
		sum.returned.bytes += tally->returned.bytes;
		sum.opened += tally->opened;
	}
	return sum;
}

struct lb_counter counters_of_seat(const struct array_map *map, const struct service_view *view,
				   uint32_t seat)
{
	struct lb_counter count;

	if (view->seats[seat].use == SEAT_FREE)
		return (struct lb_counter){ 0 };
	count = counters_read(map, view->backends[seat].counter);
	count.packets -= view->seats[seat].origin.packets;
	count.bytes -= view->seats[seat].origin.bytes;
	return count;
}

struct lb_counter counters_of_service(const struct array_map *map, const struct service_view *view)
{
	struct lb_counter sum = view->stored->retired;

	for (uint32_t seat = 0; seat < view->head->seat_count; seat++) {
		struct lb_counter count = counters_of_seat(map, view, seat);

		sum.packets += count.packets;
		sum.bytes += count.bytes;
	}
	return sum;
}
