/* One service's two tables side by side. A backend is the same on both sides if its address and
 * port are. Slots are those of the new table; where the sizes differ, a slot's old owner is the one
 * that had the clients in its middle. */
#pragma once

#include "plan/plan.h"
#include "plan/service_table.h"
#include "ring/movement.h"

enum {
	CHANGE_MAX_NOTES = 6
};

/* A backend of either side. */
struct party {
	const char *address;
	const struct config_backend *old, *new; /* one may be NULL */
	const char *remark;                     /* "added", "removed", "down", "draining" or NULL */
	uint32_t slots_before, slots_after;     /* each in its own table */
	double before, after;                   /* shares */
	uint32_t gives, takes;
};

struct change {
	const char *name;
	struct service_table old, new; /* `service` is NULL on a side that lacks it */
	uint32_t size;
	struct party *parties; /* the old backends in their order, and then those added */
	size_t count;
	uint16_t *before, *after; /* by slot: a party, or RING_NOBODY */
	struct ring_movement movement;

	bool rehashed;      /* clients get other slots */
	double moved_share; /* of the clients: more than the slots' share where they are rehashed */
	const char *notes[CHANGE_MAX_NOTES + 1]; /* ends with NULL */
};

/* Release the change whether or not this succeeds. */
int change_build(struct change *change, const struct plan *plan, const struct plan_service *service,
		 struct error *err);
void change_release(struct change *change);

/* Cheap. False only where it is certain that no client changes backend. */
bool change_may_move(const struct plan *plan, const struct plan_service *service);
bool change_rehashes(const struct plan *plan, const struct plan_service *service);

/* One line on how much moves, without the service's name. */
void change_summarise(const struct change *change, char *text, size_t size);

struct slot_range {
	uint32_t first, end;
	const char *from, *to; /* NULL: nobody */
};

/* Advances `range`, zeroed at first, to the next run of slots that move alike. */
bool change_next_range(const struct change *change, struct slot_range *range);

/* The address of a party; NULL for RING_NOBODY. */
const char *change_address(const struct change *change, uint16_t party);
