/* One service's next state, worked out from its configuration and its published state. Drafting
 * changes nothing that is published. The steps, in order: seats, backends, tracking, and only if
 * the table can differ, owners, watches and hops. */
#pragma once

#include "dataplane/counters.h"
#include "dataplane/dataplane.h"
#include "dataplane/flow_state.h"
#include "dataplane/ring_cache.h"

enum {
	RAMP_STEPS = 32,
	NARROW_SEATS = 128, /* as many as fit a table entry of one byte */
};

struct draft {
	/* Given. */
	const struct dataplane_desired *desired;
	const struct config_service *service;
	size_t index;
	uint64_t fingerprint; /* of its ring */
	struct service_view old;
	const struct array_map *counters;
	struct counter_pool *pool;
	uint64_t now;
	const struct swept_service *asked; /* what peers and listings want of the service */
	/* What `old` points to, if a peer has sent watches. */
	struct lb_service peer_head;
	struct stored_service peer_stored;

	struct lb_service head;
	struct stored_service stored;
	uint64_t due;   /* when time alone will change the draft; 0: never */
	bool unused;    /* no flow can have started under the old table */
	bool watching;  /* a change of owner starts a watch */
	bool watch_all; /* any slot may have records that name another backend */
	bool has_base;

	/* By seat. */
	struct lb_backend backends[LB_MAX_SEATS];
	struct stored_seat seats[LB_MAX_SEATS];
	struct stored_extra extras[LB_MAX_SEATS];
	bool stays[LB_MAX_SEATS];              /* the same backend is a member before and after */
	uint16_t seat_index[2 * LB_MAX_SEATS]; /* a hash table, by address and port */

	/* By member. */
	uint16_t seat_of[CONFIG_MAX_BACKENDS];
	bool usable[CONFIG_MAX_BACKENDS], alive[CONFIG_MAX_BACKENDS];
	uint8_t open_flows[CONFIG_MAX_BACKENDS]; /* enum open_flows */
	uint8_t steps[CONFIG_MAX_BACKENDS];      /* of slow start, up to RAMP_STEPS */
	struct lb_pair quic[CONFIG_MAX_BACKENDS];

	/* By slot. Pages that are not touched cost nothing. */
	uint16_t owners[CONFIG_MAX_TABLE_SIZE]; /* seats */
	uint16_t table[CONFIG_MAX_TABLE_SIZE];  /* entries, of either width */
	uint16_t base[CONFIG_MAX_TABLE_SIZE];
	uint16_t hops[CONFIG_MAX_TABLE_SIZE * GUE_MAX_HOPS];
};

void draft_seats(struct draft *draft);
void draft_backends(struct draft *draft);
void draft_tracking(struct draft *draft);
int draft_owners(struct draft *draft, const struct ring *ring);
void draft_watches(struct draft *draft);
int draft_hops(struct draft *draft, struct cached_ring *ring);

/* Parts of draft_backends(). The first two fill each member's struct lb_backend, in this order, and
 * the next two then fill the service's own fields. */
void draft_path(struct draft *draft, size_t member, const struct next_hop *hop);
void draft_nat_path(struct draft *draft, size_t member, const struct next_hop *hop);
void draft_sending(struct draft *draft);
void draft_nat(struct draft *draft);
struct next_hop draft_made_up_hop(const struct config *config,
				  const struct config_backend *backend);

static inline void draft_due_at(struct draft *draft, uint64_t time)
{
	if (!draft->due || time < draft->due)
		draft->due = time;
}

/* A slot of the old table then holds the same clients as that slot of the new. */
static inline bool draft_keeps_slots(const struct draft *draft)
{
	return draft->old.head && geometry_equal(&draft->old.head->geometry, &draft->head.geometry);
}
