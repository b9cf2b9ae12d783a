/* What the files of the data plane share. The arena is the truth; the rest can be made again. */
#pragma once

#include "dataplane/arena.h"
#include "dataplane/counters.h"
#include "dataplane/dataplane.h"
#include "dataplane/flow_state.h"
#include "dataplane/ring_cache.h"

/* A published service. One that was adopted and not yet applied has only its offset and id. */
struct live_service {
	uint32_t offset;
	uint16_t id;
	uint64_t signature; /* of all that its table follows from */
	struct cached_ring *ring;
	uint16_t *seat_of; /* by member */
	size_t member_count;
	bool all_running;         /* it is known to have no watch that has settled */
	bool rebuilt;             /* by the last apply */
	char digest[DIGEST_SIZE]; /* empty until it is asked for */
};

struct dataplane {
	char *pin_dir;
	bool manual_clock, sends_pieces;
	uint64_t clock;
	struct maps maps;
	void *feature_state[LB_FEATURES];
	bool feature_wanted[LB_FEATURES]; /* by the change that is being applied */
	int program;
	struct arena_space space;
	struct cached_ring *rings;
	struct live_service *services;
	size_t service_count;
	uint16_t index_of[LB_SERVICE_IDS]; /* a service's index + 1, by its id */
	uint64_t due;                      /* of the next apply; 0: none */
	struct sweep sweep;
	struct verdict_reader *verdicts;
	uint64_t table_builds;
	double table_build_seconds;
};

uint64_t dataplane_now(const struct dataplane *dp);

/* NULL before the first apply, unless one was adopted. */
static inline struct lb_header *dataplane_header(const struct dataplane *dp)
{
	return dp->maps.arena.memory;
}

static inline struct service_view dataplane_view(const struct dataplane *dp, size_t service)
{
	return stored_view(dataplane_header(dp), dp->services[service].offset);
}

/* Takes over the array, and frees the one before. */
void dataplane_set_services(struct dataplane *dp, struct live_service *services, size_t count);
void live_services_free(struct live_service *services, size_t count);

/* Starts again every timer that is running, and started at `from` or later. */
void dataplane_restart_timers(struct dataplane *dp, uint64_t from);

void verdict_reader_close(struct verdict_reader *reader);
