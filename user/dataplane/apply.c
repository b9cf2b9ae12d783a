/* The one way to change the data plane: write the change beside what is published, then publish it
 * with one store or, if it needs other maps, with one swap of the program. */
#include <errno.h>
#include <string.h>

#include "dataplane/change.h"
#include "dataplane/feature.h"
#include "dataplane/flows.h"
#include "dataplane/ingress.h"
#include "dataplane/install.h"
#include "dataplane/sweep.h"

enum {
	LEAST_ARENA = 4 << 20,
	ARENA_OVERHEAD = sizeof(struct lb_header) + LB_ARENA_GUARD
};

int dataplane_check(const struct config *config, struct error *err)
{
	size_t size = change_size(config) + ARENA_OVERHEAD;

	if (size <= ARENA_MAX_SIZE)
		return 0;
	return error_set(err, -E2BIG,
			 "the services' tables need %zu MB, and the limit is %d MB; lower "
			 "table_size (4099 is enough for 40 backends), or use more balancers",
			 (size >> 20) + 1, ARENA_MAX_SIZE >> 20);
}

/* Two copies fit, so that even a change to every service is made in place. */
static size_t arena_size_for(size_t change)
{
	size_t size = 2 * change + ARENA_OVERHEAD;

	return size < LEAST_ARENA ? LEAST_ARENA : size > ARENA_MAX_SIZE ? ARENA_MAX_SIZE : size;
}

static bool has_key(const struct lb_header *header, const struct config *config)
{
	struct lb_hash_key key = service_ring_key(config->hash_key);

	return !memcmp(&header->key, &key, sizeof(key));
}

static int write_in_place(struct dataplane *dp, const struct dataplane_desired *desired,
			  size_t size, struct change *change, struct error *err)
{
	size_t wanted = arena_size_for(size), present = dp->maps.arena.value_size;
	int result = -ENOSPC;

	if (present < wanted || present / 4 > wanted ||
	    dataplane_header(dp)->version != LB_LAYOUT_VERSION ||
	    !has_key(dataplane_header(dp), desired->config))
		return -ENOSPC;
	if (dp->space.free >= size)
		result = change_write(dp, desired, &dp->space, change, err);
	if (result != -ENOSPC)
		return result;
	result = arena_reclaim(&dp->space, &dp->maps.arena, err);
	return result ? result : change_write(dp, desired, &dp->space, change, err);
}

/* An estimate can fall short after members have changed much, so a larger arena is tried. */
static int write_afresh(struct dataplane *dp, const struct dataplane_desired *desired, size_t size,
			struct array_map *arena, struct change *change, struct error *err)
{
	struct lb_hash_key key = service_ring_key(desired->config->hash_key);
	struct arena_space space = { 0 };
	int result;

	for (size += size / 8;; size *= 2) {
		*arena = (struct array_map){ 0 };
		result = arena_create(arena, arena_size_for(size), key, dataplane_header(dp), err);
		if (!result)
			result = arena_reclaim(&space, arena, err);
		if (!result)
			result = change_write(dp, desired, &space, change, err);
		if (result != -ENOSPC || arena_size_for(size) == ARENA_MAX_SIZE)
			break;
		array_close(arena);
	}
	arena_forget(&space);
	if (result == -ENOSPC)
		error_set(err, result, "the services' tables do not fit in %d MB; lower table_size",
			  ARENA_MAX_SIZE >> 20);
	return result;
}

static void set_root(struct dataplane *dp, struct lb_header *header, const struct change *change,
		     const struct dataplane_desired *desired)
{
	header->clock = dp->manual_clock ? dp->clock : 0;
	flows_publish(dp, header, change->services, desired->config->service_count);
	ingress_publish(header, desired);
	__atomic_store_n(&header->root, change->root, __ATOMIC_RELEASE);
}

static int publish(struct dataplane *dp, struct maps *next, const struct change *change,
		   const struct dataplane_desired *desired, struct error *err)
{
	bool fresh = next->arena.memory != dp->maps.arena.memory;
	int result = 0;

	if (fresh)
		set_root(dp, next->arena.memory, change, desired);
	if (dp->program < 0 || !maps_equal(next, &dp->maps))
		result = install_maps(dp, next, err);
	if (result)
		return result;
	if (fresh)
		arena_forget(&dp->space);
	else
		set_root(dp, next->arena.memory, change, desired);
	return 0;
}

/* A watch runs from when packets follow it, which is later than when it was drafted. */
static void take_effect(struct dataplane *dp, struct change *change, size_t count)
{
	for (size_t i = 0; i < count; i++)
		if (change->services[i].rebuilt)
			sweep_forget(&dp->sweep, change->services[i].id);
	dataplane_set_services(dp, change->services, count);
	dataplane_restart_timers(dp, change->started);
	dataplane_header(dp)->installed = true;
	dp->due = change->due;
}

static int apply(struct dataplane *dp, const struct dataplane_desired *desired, struct error *err)
{
	size_t size = change_size(desired->config), count = desired->config->service_count;
	struct change change = { 0 };
	struct maps next = dp->maps;
	int result = write_in_place(dp, desired, size, &change, err);

	if (result == -ENOSPC)
		result = write_afresh(dp, desired, size, &next.arena, &change, err);
	if (!result)
		result = install_prepare(dp, &next, change.counters, desired->config, err);
	if (!result)
		result = publish(dp, &next, &change, desired, err);
	if (result) {
		live_services_free(change.services, count);
		maps_close(&next, &dp->maps);
		return result;
	}
	take_effect(dp, &change, count);
	features_applied(dp, desired);
	return 0;
}

int dataplane_apply(struct dataplane *dp, const struct dataplane_desired *desired,
		    struct error *err)
{
	int result = dataplane_check(desired->config, err);
	struct error ignored;

	if (!result)
		result = install_finish(dp, err);
	if (!result)
		result = install_check_flows(dp, desired->config->max_flows, err);
	if (!result)
		result = apply(dp, desired, err);
	/* The change is in force. If this fails, the program goes on reading both flow tables. */
	if (!result)
		install_finish(dp, &ignored);
	for (size_t i = 0; i < dp->service_count; i++)
		if (dp->services[i].ring)
			dp->services[i].ring->wanted = true;
	ring_cache_trim(&dp->rings);
	return result;
}
