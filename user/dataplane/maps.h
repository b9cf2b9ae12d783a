/* The balancer's BPF maps: making, pinning and finding them, and loading the program on them. */
#pragma once

#include <stddef.h>
#include <stdint.h>

#include "flow_table.h"
#include "lib/error.h"

/* An array that user space reaches through mmap. It has no entries if it does not exist. */
struct array_map {
	int fd;
	uint32_t entries, value_size;
	void *memory; /* all of it, once array_map_all() has been called */
};

struct maps {
	struct array_map arena, counters, flows;
	struct array_map old_flows; /* only while `max_flows` changes */
	int datagrams, events;      /* negative: none */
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
void maps_unpin(const char *pin_dir);
/* Closes those that `kept` does not share. */
void maps_close(struct maps *maps, const struct maps *kept);
size_t maps_bytes(const struct maps *maps);

/* Returns when every packet that was in the program at the call has left it. */
int maps_wait_for_packets(struct error *err);
