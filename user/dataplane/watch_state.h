/* A service's running watches, as the peers of a pair tell them to each other. Backends are indexes
 * in the service, or RING_NOBODY. */
#pragma once

#include "dataplane/dataplane.h"
#include "layout.h"

enum {
	WATCH_COHORTS = LB_COHORT_MASK + 1 /* cohort 0 stands for no running watch */
};

struct watch_state {
	/* They differ during a change of geometry. Every base slot is then in cohort 1. */
	struct lb_geometry geometry, base_geometry;
	uint16_t *owners; /* by slot; an import ignores them and `geometry` */
	uint16_t *bases;  /* by base slot */
	uint8_t *cohorts; /* by base slot */
	uint32_t age_ms[WATCH_COHORTS];
};

/* Zero or -ENOMEM. */
int watch_state_export(const struct dataplane *dp, size_t service, struct watch_state *out);
void watch_state_free(struct watch_state *state);

/* Cheap. It changes when the owners, bases or cohorts do, and not with time. */
uint64_t watch_state_version(const struct dataplane *dp, size_t service);

/* Cheap. Returns a bit for each cohort that is running. */
uint32_t watch_state_ages(const struct dataplane *dp, size_t service,
			  uint32_t age_ms[WATCH_COHORTS]);
void watch_state_set_age(struct dataplane *dp, size_t service, uint32_t cohort, uint32_t age_ms);

/* Copies `state`, which replaces all of the service's running watches with the next
 * dataplane_apply(); dataplane_tick() asks for one. A slot that loses its running watch keeps a
 * settled one, for the sweep to end. It has no effect on a service that keeps no watches. Zero or
 * -ENOMEM. */
int watch_state_import(struct dataplane *dp, size_t service, const struct watch_state *state);
