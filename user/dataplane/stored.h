/* What only user space reads in the arena. With it the arena holds all that a new daemon needs,
 * and changes with the tables in the same atomic step. Pinned state: see LB_LAYOUT_VERSION.
 *
 *   index:   stored_root | directory | port lists | offsets of the services
 *   service: lb_service | lb_backend for each seat | stored_service | stored_seat each | QUIC ids
 *            | stored_extra each
 */
#pragma once

#include "config/config.h"
#include "flow_table.h"
#include "gue.h"

struct stored_root {
	uint32_t size; /* of the index */
	uint32_t services, service_count;
	uint32_t next_id;
	uint32_t max_flows;
	uint32_t reserved;
	uint64_t retired_packets; /* of services since removed */
	uint64_t reserved2[4];
};

/* When something began that lasts for one lifetime of a flow record; 0: it is not going on.
 * Timers 1 to 3 are those of the cohorts. */
enum stored_timer {
	TIMER_GEOMETRY,   /* the hash or the table's size has changed */
	TIMER_LINGER = 4, /* tracking has become `always`, and older flows are not yet on record */
	TIMER_COUNT,
};

enum stored_tracking {
	STORED_UNSERVED,
	STORED_ON_CHANGE,
	STORED_ALWAYS,
	STORED_NEVER
};

struct stored_service {
	char name[128];
	uint64_t timers[TIMER_COUNT];
	struct lb_counter retired; /* of seats since freed */
	uint64_t dropped_origin;
	uint32_t size; /* of the service's block */
	uint32_t watched;
	uint32_t idle_ticks[LB_PROTOCOLS];
	uint8_t tracking[LB_PROTOCOLS];  /* enum stored_tracking */
	uint8_t lingering[LB_PROTOCOLS]; /* what TIMER_LINGER is for */
	uint8_t history;
	uint8_t has_peers; /* they have told of its flows, so it is in use even with no packet here
			    */
	uint8_t marks_changes; /* it has watches with no base, under `always` */
	uint8_t reserved;
	uint32_t extras;       /* their offset from the service; 0 in layout 1, which has none */
	uint32_t client_ticks; /* `persistence`; 0: none */
	uint64_t missed_at;    /* when a TCP flow last went without a record for lack of room */
	uint64_t changed_at;   /* when its table was last drafted */
	uint8_t reserved2[16];
};

/* A seat is not given to another backend until a whole sweep has cleared the records that name it.
 */
enum seat_use {
	SEAT_FREE,
	SEAT_MEMBER,
	SEAT_VACATED,
	SEAT_PURGING,
	SEAT_PURGED
};

enum seat_flag {
	SEAT_HEALTHY = 1,
	SEAT_DRAINING = 2,
	SEAT_USABLE = 4,  /* takes new flows */
	SEAT_FOUNDER = 8, /* came with the service, and has had no verdict yet */
};

struct stored_seat {
	struct address address;
	uint8_t use, flags;
	uint8_t reserved;
	uint32_t slots;
	uint64_t ramp_start;      /* of its slow start; 0: none */
	struct lb_counter origin; /* counters are never zeroed: this was in its own at first */
};

/* What layout 2 adds to a seat. */
struct stored_extra {
	uint16_t port;   /* the backend's own, which with the address tells it from others; or 0 */
	uint16_t member; /* its index in the configuration */
	uint32_t reserved;
	uint64_t packets,
		heard; /* with QUIC ids: its count at the last sweep, and when that rose */
	uint8_t reserved2[40];
};

_Static_assert(sizeof(struct stored_extra) == LB_LINE, "pinned layout");
_Static_assert(sizeof(struct stored_root) == LB_LINE, "pinned layout");
_Static_assert(sizeof(struct stored_service) == 256, "pinned layout");
_Static_assert(sizeof(struct stored_seat) == 48, "pinned layout");
_Static_assert(CONFIG_NAME_SIZE <= 128, "a name must fit");

/* The parts of one service. All are NULL for none, and the last three where it has none. */
struct service_view {
	struct lb_service *head;
	struct lb_backend *backends;
	struct stored_service *stored;
	struct stored_seat *seats;
	uint8_t *table;
	uint16_t *base, *hops;
	struct stored_extra *extras; /* by seat */
};

static inline struct stored_root *stored_root(struct lb_header *header)
{
	return (struct stored_root *)((uint8_t *)header + lb_directory_offset(header->root)) - 1;
}

static inline const uint32_t *stored_services(struct lb_header *header)
{
	return (const uint32_t *)((uint8_t *)header + stored_root(header)->services);
}

static inline struct service_view stored_view(struct lb_header *header, uint32_t offset)
{
	uint8_t *start = (uint8_t *)header;
	struct service_view view = { .head = (struct lb_service *)(start + offset) };

	view.backends = (struct lb_backend *)(view.head + 1);
	view.stored = (struct stored_service *)(view.backends + view.head->seat_count);
	view.seats = (struct stored_seat *)(view.stored + 1);
	view.table = start + view.head->table;
	view.base = view.head->base ? (uint16_t *)(start + view.head->base) : NULL;
	view.hops = view.head->hops ? (uint16_t *)(start + view.head->hops) : NULL;
	if (view.stored->extras)
		view.extras = (struct stored_extra *)(start + offset + view.stored->extras);
	return view;
}

static inline struct stored_extra stored_extra(const struct service_view *view, uint32_t seat)
{
	return view->extras ? view->extras[seat] : (struct stored_extra){ 0 };
}

static inline struct endpoint stored_endpoint(const struct service_view *view, uint32_t seat)
{
	return (struct endpoint){ .address = view->seats[seat].address,
				  .port = stored_extra(view, seat).port };
}

static inline uint32_t stored_entry(const struct service_view *view, uint32_t slot)
{
	return view->head->entry_shift ? ((const uint16_t *)view->table)[slot] : view->table[slot];
}

static inline size_t stored_table_size(const struct lb_service *head)
{
	return (size_t)head->geometry.size << head->entry_shift;
}

static inline size_t stored_base_size(const struct lb_service *head)
{
	return head->base_geometry.size * sizeof(uint16_t);
}

static inline size_t stored_hops_size(const struct lb_service *head)
{
	return (size_t)head->geometry.size * GUE_MAX_HOPS * sizeof(uint16_t);
}

static inline bool geometry_equal(const struct lb_geometry *a, const struct lb_geometry *b)
{
	return a->size == b->size && a->port_mask == b->port_mask &&
	       a->key.word[0] == b->key.word[0] && a->key.word[1] == b->key.word[1];
}

/* Whether a change of owner starts a watch that has a base. */
static inline bool stored_uses_bases(const struct stored_service *stored)
{
	return stored->tracking[LB_TCP] == STORED_ON_CHANGE || stored->lingering[LB_TCP] ||
	       stored->tracking[LB_UDP] == STORED_ON_CHANGE || stored->lingering[LB_UDP];
}

/* In nanoseconds: how long it takes until every live flow has been heard. */
static inline uint64_t stored_lifetime(const struct stored_service *stored)
{
	uint32_t tcp = stored->idle_ticks[LB_TCP], udp = stored->idle_ticks[LB_UDP];

	return (uint64_t)lb_lifetime(tcp > udp ? tcp : udp) << LB_TICK_SHIFT;
}

static inline bool stored_timer_ended(const struct stored_service *stored, int timer, uint64_t now)
{
	return stored->timers[timer] && now >= stored->timers[timer] + stored_lifetime(stored);
}
