/* What the process keeps about the flow table. All of it can be made again. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

#include "layout.h"

/* One pass over the flow table, spread over several ticks. */
struct sweep {
	bool running;
	uint32_t next_bucket;
	uint64_t started, passes;
	uint64_t table_full;           /* that counter, when last looked at */
	uint8_t *held[LB_SERVICE_IDS]; /* a bit for each slot whose watch a record still needs */
	uint64_t flows, flows_so_far;
	uint32_t *open, *open_so_far; /* flows, by the seat's counter */
	uint32_t open_size, open_so_far_size;
};
