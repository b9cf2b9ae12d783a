/* NAT, as a feature of the data plane. */
#include <bpf/libbpf.h>
#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

#include "dataplane/draft/draft.h"
#include "dataplane/feature.h"
#include "dataplane/nat/state.h"

enum {
	RECORDS_IN_A_TICK = 65536,
	POOLS_INTERVAL = 1000000000, /* nanoseconds */
	MIGRATION_BATCH = 16,
	MIGRATION_TRIES = 3,
};

static bool is_used(const struct dataplane *dp, const struct config *config)
{
	(void)dp;
	for (size_t i = 0; i < config->service_count; i++)
		if (forward_mode(config->services[i].forward)->translates_destination)
			return true;
	return false;
}

static size_t size_of_parts(const struct config *config)
{
	return is_used(NULL, config) ? NAT_POOLS * (sizeof(struct lb_nat_pool) + 2UL * LB_LINE) : 0;
}

static uint32_t records_for(const struct config *config)
{
	return (config->max_flows + LB_NAT_STEP_FLOWS - 1) / LB_NAT_STEP_FLOWS *
	       LB_NAT_STEP_RECORDS;
}

/* NULL without memory. */
static struct nat_state *obtain_state(struct dataplane *dp)
{
	if (!nat_state(dp))
		dp->feature_state[LB_FEATURE_NAT] = calloc(1, sizeof(struct nat_state));
	return nat_state(dp);
}

static void write_sharing(const struct dataplane *dp)
{
	const struct nat_sharing *sharing = &nat_state(dp)->sharing;
	struct lb_nat_control *control = lb_nat_control(dataplane_header(dp));

	control->share_index = sharing->index;
	control->share_count = sharing->count;
	control->note_changes = sharing->note_changes;
	control->catching_up = sharing->catching_up;
}

/* A daemon that starts again keeps to its share even before it has met its peers. */
static void inherit_sharing(const struct dataplane *dp, const struct config *config)
{
	struct lb_header *header = dataplane_header(dp);
	struct nat_state *state = nat_state(dp);
	const struct lb_nat_control *control;

	if (state->has_sharing)
		return;
	state->sharing = (struct nat_sharing){ 0 };
	if (!config->sync.peer_count || !header || header->version < 2)
		return;
	control = lb_nat_control(header);
	state->sharing = (struct nat_sharing){ control->share_index, control->share_count,
					       control->note_changes, control->catching_up };
}

void nat_share(struct dataplane *dp, const struct nat_sharing *sharing)
{
	struct nat_state *state = obtain_state(dp);

	if (!state)
		return;
	if (sharing->index != state->sharing.index || sharing->count != state->sharing.count)
		state->pools_looked = 0;
	state->sharing = *sharing;
	state->has_sharing = true;
	if (dp->maps.features[LB_FEATURE_NAT].on)
		write_sharing(dp);
}

/* Before this process's first apply the services are not known well enough for a census. */
static int check_room(struct dataplane *dp, const struct config *config, struct error *err)
{
	struct array_map *maps = dp->maps.features[LB_FEATURE_NAT].now;
	struct nat_table table;
	uint64_t kept = 0;
	int result;

	if (maps[LB_NAT_RECORDS].entries <= records_for(config))
		return 0;
	result = nat_table_map(&table, dp, maps, err);
	if (result)
		return result;
	for (uint32_t number = 1; number < table.size; number++)
		kept += nat_table_weakness(&table, &table.records[number]) == LB_NAT_KEPT;
	if (kept <= config->max_flows)
		return 0;
	return error_set(err, -EBUSY,
			 "max_flows: %u is less than the %" PRIu64
			 " NAT connections now open; raise it, or wait for them to end",
			 config->max_flows, kept);
}

static int write_pools(struct dataplane *dp, const struct dataplane_desired *desired,
		       struct parts *parts, struct error *err)
{
	struct nat_state *state = obtain_state(dp);

	if (!state)
		return error_system(err, -ENOMEM, "cannot prepare NAT");
	inherit_sharing(dp, desired->config);
	nat_pools_from(state->next_pools, desired->config);
	nat_pools_set_ports(state->next_pools, &state->sharing);
	for (int kind = 0; kind < NAT_POOLS; kind++)
		state->pool_offsets[kind] =
			parts_store(parts, &state->next_pools[kind], sizeof(*state->next_pools));
	return check_room(dp, desired->config, err);
}

/* A service's addresses and backends are all of one family. */
static void draft_pool(struct dataplane *dp, struct draft *draft)
{
	enum nat_pool_kind kind = NAT_POOL_CLIENTS;

	if (!(draft->head.features & 1 << LB_FEATURE_NAT))
		return;
	if (draft->head.nat & LB_NAT_SOURCE_TOO)
		kind = draft->service->addresses[0].family == AF_INET ? NAT_POOL_IP4 : NAT_POOL_IP6;
	draft->head.words[LB_FEATURE_NAT] = nat_state(dp)->pool_offsets[kind];
}

static struct map_shape index_shape(const struct dataplane *dp, const struct config *config)
{
	uint32_t records = records_for(config);

	(void)dp;
	return (struct map_shape){ lb_nat_buckets(records) + records / LB_NAT_BUCKET_BITS + 1,
				   sizeof(union lb_nat_bucket) };
}

static struct map_shape records_shape(const struct dataplane *dp, const struct config *config)
{
	(void)dp;
	return (struct map_shape){ records_for(config), sizeof(struct lb_nat_record) };
}

/* Once there are tails they stay, since records may need them after their service has gone. */
static bool needs_tails(const struct dataplane *dp, const struct config *config)
{
	for (size_t i = 0; i < config->service_count; i++)
		if (forward_mode(config->services[i].forward)->translates_destination &&
		    config->services[i].addresses[0].family == AF_INET6)
			return true;
	return dp->maps.features[LB_FEATURE_NAT].now[LB_NAT_TAILS].entries;
}

static struct map_shape tails_shape(const struct dataplane *dp, const struct config *config)
{
	return (struct map_shape){ needs_tails(dp, config) ? records_for(config) : 0,
				   sizeof(struct lb_nat_tail) };
}

static struct map_shape shortcuts_shape(const struct dataplane *dp, const struct config *config)
{
	uint32_t pairs = records_for(config) / LB_NAT_STEP_RECORDS * LB_NAT_STEP_PAIRS;

	return (struct map_shape){ needs_tails(dp, config) ? 0 : pairs,
				   sizeof(struct lb_nat_shortcuts) };
}

static struct map_shape pages_shape(const struct dataplane *dp, const struct config *config)
{
	(void)dp, (void)config;
	return (struct map_shape){ LB_NAT_SHARED_PAGES + libbpf_num_possible_cpus(), LB_NAT_PAGE };
}

static void set_numbers(const struct dataplane *dp, const struct config *config,
			uint32_t out[LB_FEATURE_NUMBERS])
{
	(void)dp;
	out[LB_NAT_BUCKETS] = lb_nat_buckets(records_for(config));
	out[LB_NAT_MASK] = lb_nat_mask(records_for(config));
}

/* The program brings records over too. If both try at once, both may give way. */
static void migrate_entry(const struct nat_table *to, const struct nat_entry *entry)
{
	struct nat_entry there;

	for (int try = 0; try < MIGRATION_TRIES; try++)
		if (nat_table_find(to, &entry->tuples[LB_NAT_CLIENT], &there) ||
		    nat_table_insert(to, entry))
			return;
}

static int migrate_table(struct dataplane *dp, struct array_map *to_map, struct array_map *from_map,
			 struct error *err)
{
	struct nat_table to, from;
	int result = nat_table_map(&to, dp, to_map - LB_NAT_RECORDS, err);

	if (!result)
		result = nat_table_map(&from, dp, from_map - LB_NAT_RECORDS, err);
	if (result)
		return result;
	for (uint32_t next = 1; next < from.size;) {
		struct nat_entry batch[MIGRATION_BATCH];
		size_t size = 0;

		for (; next < from.size && size < MIGRATION_BATCH; next++)
			if (nat_table_read(&from, next, &batch[size]))
				nat_table_prefetch(&to, &batch[size++]);
		to.tick = dataplane_now(dp) >> LB_TICK_SHIFT;
		for (size_t i = 0; i < size; i++)
			migrate_entry(&to, &batch[i]);
	}
	if (nat_state(dp))
		nat_state(dp)->census_next = 0;
	return 0;
}

/* Having this hook keeps the earlier map until migrate_table() is done with it. */
static int migrate_with_records(struct dataplane *dp, struct array_map *to, struct array_map *from,
				struct error *err)
{
	(void)dp, (void)to, (void)from, (void)err;
	return 0;
}

static void forget_counts(struct nat_state *state)
{
	nat_census_clear(&state->census);
	nat_census_clear(&state->census_so_far);
	state->census_next = 0;
}

static void applied(struct dataplane *dp, const struct dataplane_desired *desired)
{
	struct nat_state *state = nat_state(dp);

	if (!state)
		return;
	nat_seats_forget(state);
	if (!dp->maps.features[LB_FEATURE_NAT].on) {
		forget_counts(state);
		return;
	}
	memcpy(state->pools, state->next_pools, sizeof(state->pools));
	write_sharing(dp);
	nat_follow_devices(dp, desired);
	/* Connections that an earlier process has left must not look like none. */
	if (!state->census.seats && lb_nat_control(dataplane_header(dp))->hand)
		nat_census_whole(dp);
}

/* The host's range of ports may change at any time, and so may this peer's share. */
static bool pools_are_stale(const struct dataplane *dp, struct nat_state *state)
{
	uint64_t now = dataplane_now(dp);

	if (state->pools_looked && now - state->pools_looked < POOLS_INTERVAL)
		return false;
	state->pools_looked = now;
	memcpy(state->next_pools, state->pools, sizeof(state->pools));
	nat_pools_set_ports(state->next_pools, &state->sharing);
	return memcmp(state->next_pools, state->pools, sizeof(state->pools)) != 0;
}

static bool tick(struct dataplane *dp)
{
	nat_census_step(dp, RECORDS_IN_A_TICK);
	return pools_are_stale(dp, nat_state(dp));
}

static void close_state(struct dataplane *dp)
{
	struct nat_state *state = nat_state(dp);

	if (!state)
		return;
	nat_seats_forget(state);
	forget_counts(state);
	free(state);
}

const struct feature nat_feature = {
	.size = size_of_parts,
	.used = is_used,
	.write = write_pools,
	.draft = draft_pool,
	.maps = {
		[LB_NAT_INDEX] = { "nat_index", .shape = index_shape, .migrate = migrate_with_records },
		[LB_NAT_RECORDS] = { "nat_records", .shape = records_shape, .migrate = migrate_table },
		[LB_NAT_TAILS] = { "nat_tails", .shape = tails_shape, .migrate = migrate_with_records },
		[LB_NAT_SHORTCUTS] = { "nat_shortcuts", .shape = shortcuts_shape },
		[LB_NAT_PAGES] = { "nat_pages", .shape = pages_shape },
	},
	.numbers = set_numbers,
	.applied = applied,
	.tick = tick,
	.sweep = nat_census_whole,
	.close = close_state,
};
