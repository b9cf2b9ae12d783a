/* The data plane's life: opening, adopting what is pinned, and its clock. */
#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "dataplane/bpf_support.h"
#include "dataplane/feature.h"
#include "dataplane/jiffies.h"
#include "dataplane/sweep.h"

/* The program's own clock. */
uint64_t dataplane_now(const struct dataplane *dp)
{
	return dp->manual_clock ? dp->clock : jiffies_now();
}

void dataplane_set_time(struct dataplane *dp, uint64_t nanoseconds)
{
	if (!dp->manual_clock || nanoseconds <= dp->clock)
		return;
	dp->clock = nanoseconds;
	if (dataplane_header(dp))
		dataplane_header(dp)->clock = nanoseconds;
}

void live_services_free(struct live_service *services, size_t count)
{
	for (size_t i = 0; services && i < count; i++)
		free(services[i].seat_of);
	free(services);
}

void dataplane_set_services(struct dataplane *dp, struct live_service *services, size_t count)
{
	live_services_free(dp->services, dp->service_count);
	dp->services = services;
	dp->service_count = count;
	memset(dp->index_of, 0, sizeof(dp->index_of));
	for (size_t i = 0; i < count; i++)
		dp->index_of[services[i].id] = i + 1;
}

void dataplane_restart_timers(struct dataplane *dp, uint64_t from)
{
	uint64_t now = dataplane_now(dp);

	for (size_t i = 0; i < dp->service_count; i++) {
		uint64_t *timers = dataplane_view(dp, i).stored->timers;

		for (int timer = 0; timer < TIMER_COUNT; timer++)
			if (timers[timer] && timers[timer] >= from)
				timers[timer] = now;
	}
}

static int adopt_services(struct dataplane *dp, struct error *err)
{
	struct lb_header *header = dataplane_header(dp);
	size_t count = stored_root(header)->service_count;
	struct live_service *services = calloc(count + 1, sizeof(*services));

	if (!services)
		return error_system(err, -ENOMEM, "cannot adopt the services in %s", dp->pin_dir);
	for (size_t i = 0; i < count; i++) {
		services[i].offset = stored_services(header)[i];
		services[i].id = stored_view(header, services[i].offset).head->id;
	}
	dataplane_set_services(dp, services, count);
	if (header->clock > dp->clock)
		dp->clock = header->clock;
	/* The links may still have a program that reads the arena before this one. And layout 1
	 * does not say whether a flow has found no room while nobody looked. */
	if (!header->installed || header->version == 1)
		dataplane_restart_timers(dp, 0);
	return 0;
}

static int adopt(struct dataplane *dp, const char *pin_dir, struct error *err)
{
	int result = bpf_prepare_pin_dir(pin_dir, err);

	if (result)
		return result;
	dp->pin_dir = strdup(pin_dir);
	if (!dp->pin_dir)
		return error_system(err, -ENOMEM, "cannot open %s", pin_dir);
	result = maps_adopt(&dp->maps, pin_dir, err);
	return result || !dataplane_header(dp) ? result : adopt_services(dp, err);
}

int dataplane_open(const struct dataplane_options *options, struct dataplane **out,
		   struct error *err)
{
	int result = bpf_require_privilege(err);
	struct dataplane *dp;

	if (result)
		return result;
	dp = calloc(1, sizeof(*dp));
	if (!dp)
		return error_system(err, -ENOMEM, "cannot open the data plane");
	dp->program = dp->maps.datagrams = dp->maps.events = -1;
	dp->manual_clock = options->manual_clock;
	dp->sends_pieces = options->sends_pieces;
	dp->clock = 1;
	bpf_quieten();
	result = options->pin_dir ? adopt(dp, options->pin_dir, err) : 0;
	if (result)
		dataplane_close(dp);
	else
		*out = dp;
	return result;
}

void dataplane_close(struct dataplane *dp)
{
	if (!dp)
		return;
	features_close(dp);
	verdict_reader_close(dp->verdicts);
	sweep_close(&dp->sweep);
	live_services_free(dp->services, dp->service_count);
	ring_cache_trim(&dp->rings);
	arena_forget(&dp->space);
	if (dp->program >= 0)
		close(dp->program);
	maps_close(&dp->maps, NULL);
	free(dp->pin_dir);
	free(dp);
}

bool dataplane_has_state(const struct dataplane *dp)
{
	return dataplane_header(dp);
}

void dataplane_unpin(const char *pin_dir)
{
	maps_unpin(pin_dir);
}

void dataplane_count_failed_sends(struct dataplane *dp, uint64_t packets)
{
	if (dp->maps.counters.memory)
		counters_add(&dp->maps.counters, LB_DROP_SEND_FAILED, packets);
}

/* The program itself ends a killed trace only when a packet that it selects comes by. */
static void end_lapsed_trace(struct dataplane *dp)
{
	struct lb_header *header = dataplane_header(dp);

	if (__atomic_load_n(&header->tracing, __ATOMIC_ACQUIRE) &&
	    header->trace.until < dataplane_now(dp))
		header->tracing = false;
}

bool dataplane_tick(struct dataplane *dp)
{
	if (dp->program < 0)
		return false;
	end_lapsed_trace(dp);
	if (!dp->maps.old_flows.entries)
		sweep_tick(dp);
	return features_tick(dp) || (dp->due && dataplane_now(dp) >= dp->due);
}

int dataplane_program_fd(const struct dataplane *dp)
{
	return dp->program;
}
