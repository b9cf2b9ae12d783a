/* A feature is a part of the data plane that costs nothing until a configuration uses it: its maps
 * do not exist, and the verifier removes its code. Each is a row of hooks, all of them optional.
 * An apply calls them in the order in which they stand here.
 *
 * The program is swapped whenever a feature comes or goes, one of its numbers changes, or one of
 * its maps changes shape. For a moment the new program may run on the services of before. A feature
 * keeps what it likes in dp->feature_state, and what has to outlast the process in its maps, its
 * parts of the arena and lb_header.words. */
#pragma once

#include "dataplane/parts.h"
#include "dataplane/state.h"

struct draft;

struct map_shape {
	uint32_t entries; /* 0: no map */
	uint32_t value_size;
};

/* A map that is pinned under its name, and adopted while its shape stays. The program declares it
 * under the same name, as a stand-in of one entry, and reads FEATURE_ENTRIES for its size. */
struct optional_map {
	const char *name;               /* of at most 15 characters */
	uint32_t type, key_size, flags; /* all 0: an array that can be mapped into memory */
	struct map_shape (*shape)(const struct dataplane *dp, const struct config *config);
	/* Without this, a map of another shape starts empty. With it, the program first runs with
	 * both, the earlier one as old_NAME; then this copies what `to` lacks, and the earlier one
	 * goes. It may be repeated. A feature's maps that have it change shape together, and its
	 * first map is one of them. */
	int (*migrate)(struct dataplane *dp, struct array_map *to, struct array_map *from,
		       struct error *err);
};

struct feature {
	/* The most room that its parts take in the arena. */
	size_t (*size)(const struct config *config);
	/* Every hook from here to `fill` is called only if this gives true. */
	bool (*used)(const struct dataplane *dp, const struct config *config);
	/* Writes or keeps its parts, and sets its word in `parts->index`. The change may yet fail,
	 * or start again in a larger arena, as it does after -ENOSPC from here. */
	int (*write)(struct dataplane *dp, const struct dataplane_desired *desired,
		     struct parts *parts, struct error *err);
	/* For each service, once its backends are drafted: sets its bit in `head.features` and its
	 * word in `head.words`, where it acts on the service. */
	void (*draft)(struct dataplane *dp, struct draft *draft);
	struct optional_map maps[LB_FEATURE_MAPS];
	/* What the program reads as FEATURE_NUMBER; each is below 2^31. */
	void (*numbers)(const struct dataplane *dp, const struct config *config,
			uint32_t out[LB_FEATURE_NUMBERS]);
	/* Fills the maps that are new, before any packet sees them. `own` takes the place of this
	 * feature's row in dp->maps.features if the change succeeds. */
	int (*fill)(struct dataplane *dp, struct feature_maps *own, const struct config *config,
		    struct error *err);
	/* The change is in force, and the maps are in dp->maps.features. */
	void (*applied)(struct dataplane *dp, const struct dataplane_desired *desired);

	/* With each dataplane_tick() while it is used. True makes another apply due. */
	bool (*tick)(struct dataplane *dp);
	/* With dataplane_sweep() while it is used: does at once what ticks spread out. */
	void (*sweep)(struct dataplane *dp);
	void (*close)(struct dataplane *dp);
};

extern const struct feature guard_feature, nat_feature, persistence_feature, pieces_feature;
extern const struct feature *const features[LB_FEATURES];

int feature_map_count(enum lb_feature feature);

/* These call one hook of each feature. */
size_t features_size(const struct config *config);
int features_write(struct dataplane *dp, const struct dataplane_desired *desired,
		   struct parts *parts, struct error *err);
void features_draft(struct dataplane *dp, struct draft *draft);
/* Gives `next`, a copy of dp->maps, the maps and numbers that the configuration needs. */
int features_prepare(struct dataplane *dp, struct maps *next, const struct config *config,
		     struct error *err);
void features_applied(struct dataplane *dp, const struct dataplane_desired *desired);
int features_migrate(struct dataplane *dp, struct error *err);
bool features_tick(struct dataplane *dp);
void features_sweep(struct dataplane *dp);
void features_close(struct dataplane *dp);
