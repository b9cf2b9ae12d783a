/* Guards, as a feature of the data plane. It is always in use, so that a first block need not wait
 * for another program to be loaded. */
#include "dataplane/guard/guard.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>

#include "dataplane/draft/draft.h"
#include "dataplane/feature.h"
#include "dataplane/guard/list_writer.h"
#include "lib/item_set.h"

enum {
	SECOND = 1000000000 >> GUARD_UNIT_SHIFT,
	CLOCK_STEP = SECOND / 100, /* the longest jiffy */
	BLOCKS_ROOM = 256 << 10,   /* more makes the arena grow, which takes longer */
};

struct service_blocks {
	char name[CONFIG_NAME_SIZE]; /* empty: every service */
	struct prefix_list *list;
	size_t count;
	struct prefix *gathered;
};

struct guard_state {
	struct item_set blocks;
	uint32_t rules[CONFIG_MAX_SERVICES]; /* of the change that is being written */
};

static void free_blocks(void *item)
{
	struct service_blocks *blocks = item;

	prefix_list_release(blocks->list);
	free(blocks->gathered);
	free(blocks);
}

static struct guard_state *state_of(struct dataplane *dp)
{
	if (!dp->feature_state[LB_FEATURE_GUARD])
		dp->feature_state[LB_FEATURE_GUARD] = calloc(1, sizeof(struct guard_state));
	return dp->feature_state[LB_FEATURE_GUARD];
}

static bool gather(struct item_set *set, const struct guard_block *block)
{
	char name[CONFIG_NAME_SIZE] = "";
	struct service_blocks *blocks;

	snprintf(name, sizeof(name), "%s", block->service ?: "");
	blocks = item_set_obtain(set, name, sizeof(*blocks));
	if (!blocks)
		return false;
	if (!(blocks->count & (blocks->count - 1))) {
		struct prefix *more =
			reallocarray(blocks->gathered, 2 * blocks->count + 1, sizeof(*more));

		if (!more)
			return false;
		blocks->gathered = more;
	}
	blocks->gathered[blocks->count++] = block->prefix;
	return true;
}

int guard_set_blocks(struct dataplane *dp, const struct guard_block *blocks, size_t count,
		     struct error *err)
{
	struct item_set set = { .key_size = CONFIG_NAME_SIZE };
	struct guard_state *state = state_of(dp);
	bool whole = state;

	if (count > GUARD_MAX_BLOCKS)
		return error_set(
			err, -E2BIG,
			"there can be at most %d blocks; put the lasting ones in a deny_file",
			GUARD_MAX_BLOCKS);
	for (size_t i = 0; whole && i < count; i++)
		whole = gather(&set, &blocks[i]);
	for (size_t i = 0; whole && i < set.count; i++) {
		struct service_blocks *each = set.items[i];

		whole = (each->list = prefix_list_new(each->gathered, each->count));
	}
	item_set_clear(whole ? &state->blocks : &set, free_blocks);
	if (!whole)
		return error_system(err, -ENOMEM, "cannot list the blocks");
	state->blocks = set;
	return 0;
}

static const struct prefix_list *blocks_of(const struct guard_state *state,
					   const char name[CONFIG_NAME_SIZE])
{
	const struct service_blocks *blocks =
		state->blocks.count ? item_set_find(&state->blocks, name) : NULL;

	return blocks ? blocks->list : NULL;
}

/* Services that name one file share its list. */
static size_t size_once(struct item_set *seen, const struct prefix_list *list)
{
	if (!list || item_set_find(seen, &list->digest))
		return 0;
	item_set_obtain(seen, &list->digest, sizeof(list->digest));
	return guard_list_size(list->ipv4_count, list->count - list->ipv4_count);
}

static size_t size(const struct config *config)
{
	struct item_set seen = { .key_size = sizeof(uint64_t) };
	size_t total = BLOCKS_ROOM + size_once(&seen, config->allow.prefixes) +
		       size_once(&seen, config->deny.prefixes);

	for (size_t i = 0; i < config->service_count; i++)
		total += sizeof(struct guard_rules) +
			 size_once(&seen, config->services[i].allow.prefixes) +
			 size_once(&seen, config->services[i].deny.prefixes);
	item_set_clear(&seen, free);
	return total;
}

static bool used(const struct dataplane *dp, const struct config *config)
{
	(void)dp, (void)config;
	return true;
}

static void add_check(struct guard_rules *rules, struct parts *parts, enum guard_rule rule,
		      const struct prefix_list *list)
{
	for (int ipv6 = 0; list && ipv6 < 2; ipv6++) {
		struct guard_check *check = rules->checks[ipv6];
		uint32_t offset = guard_list_write(parts, list, ipv6);

		while (check->rule)
			check++;
		if (offset || rule >= GUARD_ALLOW)
			*check = (struct guard_check){ offset, rule };
	}
}

/* The clock moves in steps, so all that is due within one may come at once. */
static void set_rate(struct guard_rules *rules, const struct config_rate_limit *limit)
{
	if (!limit->new_flows)
		return;
	rules->interval = (SECOND + limit->new_flows / 2) / limit->new_flows;
	rules->tolerance = (limit->burst - 1) * rules->interval;
	if (rules->tolerance + rules->interval < CLOCK_STEP)
		rules->tolerance = CLOCK_STEP - rules->interval;
	if (rules->tolerance > GUARD_FARTHEST_AHEAD / 2)
		rules->tolerance = GUARD_FARTHEST_AHEAD / 2;
}

static uint32_t write_rules(const struct guard_state *state, const struct config *config,
			    const struct config_service *service, struct parts *parts)
{
	static const char everywhere[CONFIG_NAME_SIZE];
	struct guard_rules rules = { 0 };

	add_check(&rules, parts, GUARD_BLOCK, blocks_of(state, everywhere));
	add_check(&rules, parts, GUARD_SERVICE_BLOCK, blocks_of(state, service->name));
	add_check(&rules, parts, GUARD_DENY, config->deny.prefixes);
	add_check(&rules, parts, GUARD_SERVICE_DENY, service->deny.prefixes);
	add_check(&rules, parts, GUARD_ALLOW, config->allow.prefixes);
	add_check(&rules, parts, GUARD_SERVICE_ALLOW, service->allow.prefixes);
	set_rate(&rules, &service->rate_limit);
	if (!rules.interval && !rules.checks[0][0].rule && !rules.checks[1][0].rule)
		return 0;
	return parts_store(parts, &rules, sizeof(rules));
}

static int write_all_rules(struct dataplane *dp, const struct dataplane_desired *desired,
			   struct parts *parts, struct error *err)
{
	const struct config *config = desired->config;
	struct guard_state *state = state_of(dp);

	if (!state)
		return error_system(err, -ENOMEM, "cannot prepare the guards");
	for (size_t i = 0; i < config->service_count; i++)
		state->rules[i] = write_rules(state, config, &config->services[i], parts);
	return 0;
}

static void draft_guard(struct dataplane *dp, struct draft *draft)
{
	uint32_t rules = state_of(dp)->rules[draft->index];

	draft->head.words[LB_FEATURE_GUARD] = rules;
	draft->head.features |= rules ? 1 << LB_FEATURE_GUARD : 0;
}

static struct map_shape clients_shape(const struct dataplane *dp, const struct config *config)
{
	(void)dp;
	for (size_t i = 0; i < config->service_count; i++)
		if (config->services[i].rate_limit.new_flows)
			return (struct map_shape){ GUARD_CLIENT_BUCKETS,
						   sizeof(struct guard_clients) };
	return (struct map_shape){ 0 };
}

static void close_guard(struct dataplane *dp)
{
	struct guard_state *state = dp->feature_state[LB_FEATURE_GUARD];

	if (state)
		item_set_clear(&state->blocks, free_blocks);
	free(state);
}

const struct feature guard_feature = {
	.size = size,
	.used = used,
	.write = write_all_rules,
	.draft = draft_guard,
	.maps = { { .name = "guard_clients", .shape = clients_shape } },
	.close = close_guard,
};

const char *guard_rule_name(enum guard_rule rule)
{
	static const char *const names[GUARD_RULES] = {
		[GUARD_BLOCK] = "block", [GUARD_SERVICE_BLOCK] = "service_block",
		[GUARD_DENY] = "deny",   [GUARD_SERVICE_DENY] = "service_deny",
		[GUARD_ALLOW] = "allow", [GUARD_SERVICE_ALLOW] = "service_allow",
	};

	return rule < GUARD_RULES ? names[rule] : NULL;
}
