/* What the process keeps about the flow table. All of it can be made again. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

#include "layout.h"

/* What a pass has found on record for one seat. */
struct seat_flows {
	uint32_t open;
	uint32_t half_closed; /* closing, and heard just now */
	uint32_t clients;
	uint64_t until; /* the tick at which the last of them is over, if no packet comes */
};

struct flow_census {
	uint64_t open, closing, clients;
	struct seat_flows *seats; /* by the seat's counter */
	uint32_t seat_count;
};

/* A peer's watches, in seats and on this clock, which wait for the next apply. */
struct peer_watches {
	struct lb_geometry base_geometry;
	uint64_t timers[LB_COHORT_MASK + 1]; /* by enum stored_timer */
	uint16_t base[];
};

struct swept_service {
	uint8_t *held;       /* a bit for each slot whose watch a record still needs */
	uint64_t changed_in; /* the number of passes that began before its last change */
	uint64_t version;    /* of its owners and watches */
	uint64_t observed_until;
	uint32_t observed_seat; /* 0: all */
	bool needs_watches;     /* a peer's record names another backend in a slot with no watch */
	struct peer_watches *peer;
};

/* A pass over the flow table is spread over several ticks. */
struct sweep {
	bool running, has_ticked;
	uint32_t next_group;
	uint32_t next_news; /* the line at which to go on looking for it */
	uint64_t started, passes;
	uint64_t flows;                    /* records at the end of the last pass */
	struct flow_census census, so_far; /* of the last pass, and of this one */
	uint64_t table_full, pressure;     /* counts as of the last tick */
	uint64_t pressed_at;               /* when `pressure` last rose */
	uint64_t versions;
	struct swept_service services[LB_SERVICE_IDS]; /* by id */
};
