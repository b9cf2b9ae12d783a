/* How a service's watches follow from a peer's. Nothing here does I/O.
 *
 * A packet in the middle of a flow that has no record goes to its slot's *default*: the base while
 * a watch runs, else the owner. Records are shared, so a flow survives a move between two peers if
 * their defaults agree. They may differ after a cold start, or while only one has reloaded.
 *
 * A peer that carries no traffic *follows* the one that does. It takes the leader's defaults for
 * its bases, and holds those watches for as long as its own owner is another. The leader need do
 * nothing. Two that both carry traffic each keep their defaults. Where their owners differ they
 * hold their watches, so that new flows go on being recorded, and where their defaults differ too
 * they start one, so that each flow is on record after its next packet. */
#pragma once

#include "dataplane/watch_state.h"
#include "sync/message.h"

enum watch_role {
	WATCHES_IGNORE, /* we lead, or follow a third peer, or nobody has had traffic */
	WATCHES_FOLLOW,
	WATCHES_SHARE,
};

/* Whether `a` should lead `b`. It is never so both ways. Silences past `idle_ms` count as equal. */
bool watches_leads(const struct message_summary *a, const struct message_summary *b,
		   uint32_t idle_ms);

struct watch_plan {
	bool changes;             /* else `state` is as ours is now */
	uint32_t held;            /* a bit for each cohort that must not settle */
	struct watch_state state; /* without owners; for watch_state_import() */
};

/* The backends of both states are ours. A watch of theirs that is older than `settling_ms` is about
 * to settle. Zero or -ENOMEM. */
int watches_plan(enum watch_role role, const struct watch_state *ours,
		 const struct watch_state *theirs, uint32_t settling_ms, struct watch_plan *out);
void watches_free_plan(struct watch_plan *plan);
