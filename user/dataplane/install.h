/* Moves the data plane onto other maps. The kernel fixes a map's size when it is made, so this
 * loads the program anew and swaps it on every link, which loses no packet. */
#pragma once

#include "dataplane/state.h"

/* Refuses a flow table too small for the flows on record. It may sweep, so it has to come before
 * the change is written: a draft would bring back the watches that the sweep has ended. */
int install_check_flows(struct dataplane *dp, uint32_t max_flows, struct error *err);

/* Completes `next`, a copy of dp->maps, with the maps that the configuration needs. */
int install_prepare(struct dataplane *dp, struct maps *next, uint32_t counters,
		    const struct config *config, struct error *err);

/* On success `dp` has the maps; on failure it is unchanged, and they are still the caller's. */
int install_maps(struct dataplane *dp, struct maps *next, struct error *err);

/* Empties each map that has been resized into its successor, and lets it go. */
int install_finish(struct dataplane *dp, struct error *err);
