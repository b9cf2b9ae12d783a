/* The flow table's part in an apply, and the rules that its files share. */
#pragma once

#include "dataplane/flow_map.h"
#include "dataplane/state.h"

/* The entries of the map. */
uint32_t flows_buckets(uint32_t max_flows);
/* The load constants from LB_CONSTANT_FLOWS on. */
void flows_constants(const struct maps *maps, uint32_t *values);

/* Copies the records of `from` that `to` lacks. */
int flows_migrate(struct array_map *to, const struct array_map *from, struct error *err);

/* Tells the program of the services that are about to be published in `header`. */
void flows_publish(struct dataplane *dp, struct lb_header *header,
		   const struct live_service *services, size_t count);

/* Restarts the timers of each service whose records the program has had to give up. */
void flows_note_losses(struct dataplane *dp);

/* Gives the record's service, unless the record is dead or its backend is no member. */
bool flows_live_view(const struct dataplane *dp, uint64_t state, uint64_t tick,
		     struct service_view *out);
/* In ticks, until a record of a published service is dead. */
int64_t flows_time_left(const struct dataplane *dp, uint64_t state, uint64_t tick);
/* Whether the flow would go where its record says, if it had none. */
bool flows_repeat_default(const struct service_view *view, uint64_t tag, uint64_t state);

static inline uint64_t flows_tick(const struct dataplane *dp)
{
	return dataplane_now(dp) >> LB_TICK_SHIFT;
}

static inline int64_t flows_ticks_to_ms(int64_t ticks)
{
	return ticks * (1 << LB_TICK_SHIFT) / 1000000;
}
