/* What time does to the data plane: watches settle and end, and dead records are cleared. */
#pragma once

#include "dataplane/state.h"

void sweep_tick(struct dataplane *dp);
/* The service's table has changed, so the pass under way may not end its watches. */
void sweep_forget(struct sweep *sweep, uint16_t id);
/* Drops the pass under way. */
void sweep_abandon(struct sweep *sweep);
void sweep_close(struct sweep *sweep);
