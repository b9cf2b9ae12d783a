/* What time does to the data plane: watches settle and end, and dead records are cleared. */
#pragma once

#include "dataplane/state.h"

void sweep_tick(struct dataplane *dp);
/* The service's table has changed, so the pass under way may not end its watches. */
void sweep_forget(struct sweep *sweep, uint16_t id);
/* Drops the pass under way. */
void sweep_abandon(struct sweep *sweep);
void sweep_close(struct sweep *sweep);

/* Whether the record's slot has to be watched while it names another backend than the owner. */
bool sweep_needs_watch(const struct service_view *view, uint64_t state);
/* A record in this slot needs its watch, though the pass under way may not see it. */
void sweep_hold(struct sweep *sweep, uint16_t id, uint32_t slot);
/* Whether the service can have records, so that passes are made to count them. */
bool sweep_counts_service(const struct service_view *view);
