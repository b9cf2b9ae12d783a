#include "dataplane/install.h"

#include <errno.h>
#include <inttypes.h>
#include <string.h>
#include <unistd.h>

#include "dataplane/bpf_support.h"
#include "dataplane/feature.h"
#include "dataplane/flows.h"
#include "dataplane/links.h"
#include "dataplane/program.h"
#include "dataplane/sweep.h"

enum {
	SPARE_COUNTERS = 1024
};

int install_check_flows(struct dataplane *dp, uint32_t max_flows, struct error *err)
{
	if (dp->maps.flows.entries <= flows_buckets(max_flows))
		return 0;
	dataplane_sweep(dp);
	if (dp->sweep.flows <= max_flows)
		return 0;
	return error_set(err, -EBUSY,
			 "max_flows: %u is less than the %" PRIu64
			 " flows now on record; raise it, or wait for them to end",
			 max_flows, dp->sweep.flows);
}

static int prepare_flows(struct maps *next, uint32_t max_flows, struct error *err)
{
	uint32_t buckets = flows_buckets(max_flows);

	if (next->flows.entries == buckets)
		return 0;
	next->old_flows = next->flows;
	next->flows = (struct array_map){ 0 };
	return array_create(&next->flows, "ringlb_flows", sizeof(struct lb_bucket), buckets, err);
}

static int prepare_counters(struct dataplane *dp, struct maps *next, uint32_t needed,
			    struct error *err)
{
	uint32_t present = counters_capacity(&next->counters);
	uint32_t roomy = needed + needed / 4 + SPARE_COUNTERS;
	int result;

	if (needed <= present && counters_have_tallies(&next->counters))
		return 0;
	next->counters = (struct array_map){ 0 };
	result = counters_create(&next->counters, needed <= present ? present : roomy, err);
	if (!result)
		counters_carry(&next->counters, &dp->maps.counters);
	return result;
}

int install_prepare(struct dataplane *dp, struct maps *next, uint32_t counters,
		    const struct config *config, struct error *err)
{
	int result = maps_complete(next, err);

	if (!result)
		result = prepare_counters(dp, next, counters, err);
	if (!result)
		result = prepare_flows(next, config->max_flows, err);
	return result ? result : features_prepare(dp, next, config, err);
}

static int pin_all(const char *pin_dir, const struct maps *maps, int program, struct error *err)
{
	int result = bpf_prepare_pin_dir(pin_dir, err);

	if (!result)
		result = maps_pin(maps, pin_dir, err);
	return result ? result : program_pin(program, maps, pin_dir, err);
}

static int switch_links(const char *pin_dir, const struct maps *maps, int program,
			struct error *err)
{
	int result = pin_all(pin_dir, maps, program, err);

	return result ? result : links_update(pin_dir, program, err);
}

static void switch_back(const struct dataplane *dp)
{
	struct error ignored;

	if (dp->program >= 0)
		switch_links(dp->pin_dir, &dp->maps, dp->program, &ignored);
	else if (dp->maps.arena.entries)
		maps_pin(&dp->maps, dp->pin_dir, &ignored);
}

int install_maps(struct dataplane *dp, struct maps *next, struct error *err)
{
	int program = dp->pin_dir ? program_adopt(next, dp->pin_dir) : -ENOENT, result = 0;
	struct error ignored;

	if (program < 0)
		program = program_load(next, err);
	if (program < 0)
		return program;
	if (dp->pin_dir)
		result = switch_links(dp->pin_dir, next, program, err);
	if (result) {
		switch_back(dp);
		close(program);
		return result;
	}
	if (dp->maps.counters.entries && next->counters.fd != dp->maps.counters.fd) {
		maps_wait_for_packets(&ignored);
		counters_carry(&next->counters, &dp->maps.counters);
	}
	if (next->flows.fd != dp->maps.flows.fd)
		sweep_abandon(&dp->sweep);
	if (dp->program >= 0)
		close(dp->program);
	dp->program = program;
	maps_close(&dp->maps, next);
	dp->maps = *next;
	return 0;
}

/* An adopted program is left in place: only an apply knows what the next one has to do. */
int install_finish(struct dataplane *dp, struct error *err)
{
	struct maps next = dp->maps;
	int result;

	next.old_flows = (struct array_map){ 0 };
	for (int i = 0; i < LB_FEATURES; i++)
		memset(next.features[i].old, 0, sizeof(next.features[i].old));
	if (maps_equal(&next, &dp->maps))
		return 0;
	result = maps_wait_for_packets(err);
	if (!result && dp->maps.old_flows.entries)
		result = flows_migrate(&next.flows, &dp->maps.old_flows, err);
	if (!result)
		result = features_migrate(dp, err);
	for (int i = 0; i < LB_FEATURES; i++) /* which may have been mapped just now */
		memcpy(next.features[i].now, dp->maps.features[i].now,
		       sizeof(next.features[i].now));
	return result || dp->program < 0 ? result : install_maps(dp, &next, err);
}

int dataplane_restore_pins(struct dataplane *dp, struct error *err)
{
	int result;

	if (!dp->pin_dir || dp->program < 0 || maps_are_pinned(&dp->maps, dp->pin_dir))
		return 0;
	result = pin_all(dp->pin_dir, &dp->maps, dp->program, err);
	return result ? result : 1;
}
