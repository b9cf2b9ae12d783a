/* The per-CPU counters: reading them, and giving them out to services and seats. */
#pragma once

#include "dataplane/maps.h"
#include "dataplane/stored.h"

/* More than two configurations at the limits, with their vacated seats, can use. */
enum {
	COUNTER_LIMIT = 1 << 22
};

/* Which counters are in use while a change is drafted. */
struct counter_pool {
	uint8_t *taken;
	const struct array_map *tallies;
	uint32_t next;
	uint32_t end; /* past the last one in use */
};

/* Starts with those that the arena's published services use; `header` may be NULL. */
int counter_pool_open(struct counter_pool *pool, struct lb_header *header,
		      const struct array_map *tallies);
uint32_t counter_pool_take(struct counter_pool *pool);
void counter_pool_close(struct counter_pool *pool);

uint32_t counters_capacity(const struct array_map *map);
/* False for those of layout 1. */
bool counters_have_tallies(const struct array_map *map);
int counters_create(struct array_map *map, uint32_t capacity, struct error *err);
/* Makes `to` count on from where `from` stands. It may be repeated. */
void counters_carry(const struct array_map *to, const struct array_map *from);

/* For what user space counts. */
void counters_add(const struct array_map *map, uint32_t index, uint64_t packets);

/* Summed over the CPUs; zero for one past the map's end. */
struct lb_counter counters_read(const struct array_map *map, uint32_t index);
struct lb_tally tallies_read(const struct array_map *map, uint32_t index);
struct lb_counter counters_of_seat(const struct array_map *map, const struct service_view *view,
				   uint32_t seat);
/* What the service has forwarded. */
struct lb_counter counters_of_service(const struct array_map *map, const struct service_view *view);
