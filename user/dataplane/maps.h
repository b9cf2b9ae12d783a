/* The balancer's BPF maps: making, pinning and finding them, and loading the program on them. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#include "flow_table.h"
#include "lib/error.h"
#include "load_constants.h"

#define PROGRAM_PIN "program"

/* An array that user space reaches through mmap. It has no entries if it does not exist. */
struct array_map {
	int fd;
	uint32_t entries, value_size;
	void *memory; /* all of it, once array_map_all() has been called */
};

/* A feature's share of the program: its maps, by their rows in its struct feature. */
struct feature_maps {
	struct array_map now[LB_FEATURE_MAPS];
	struct array_map old[LB_FEATURE_MAPS]; /* only while one is being resized */
	bool on;
	uint32_t numbers[LB_FEATURE_NUMBERS];
};

struct maps {
	struct array_map arena, counters, flows;
	struct array_map old_flows; /* only while `max_flows` changes */
	int datagrams, events;      /* negative: none */
	struct feature_maps features[LB_FEATURES];
};

int array_create(struct array_map *map, const char *name, size_t value_size, uint32_t entries,
		 struct error *err);
int array_map_all(struct array_map *map, struct error *err);
size_t array_bytes(const struct array_map *map);
void array_close(struct array_map *map);

/* Opens what is pinned. With nothing there it succeeds, and the arena has no entries. */
int maps_adopt(struct maps *maps, const char *pin_dir, struct error *err);
/* Makes those maps that have a fixed size, where they are missing. */
int maps_complete(struct maps *maps, struct error *err);
/* In an order that leaves a usable set if the process is killed half way. */
int maps_pin(const struct maps *maps, const char *pin_dir, struct error *err);
/* Whether every pin is there, the program's too. */
bool maps_are_pinned(const struct maps *maps, const char *pin_dir);
void maps_unpin(const char *pin_dir);
/* Closes those that `kept` does not share. */
void maps_close(struct maps *maps, const struct maps *kept);
/* Whether a program for the one would do for the other. */
bool maps_equal(const struct maps *a, const struct maps *b);
/* Of which maps they are, by their ids in the kernel. */
uint64_t maps_digest(const struct maps *maps);
size_t maps_bytes(const struct maps *maps);

/* Returns when every packet that was in the program at the call has left it. */
int maps_wait_for_packets(struct error *err);
