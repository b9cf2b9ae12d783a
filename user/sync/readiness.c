/* Whether this balancer should wait for its peers before it takes traffic. One that may be carrying
 * traffic never does: to call it unfit would only take that traffic away. */
#include "sync/state.h"

enum {
	/* Just after a link has come up, a peer may seem unreachable for a second or two. */
	SEARCH_TICKS = 3 * TICKS_IN_A_SECOND,
	MOST_TICKS = 60 * TICKS_IN_A_SECOND,
};

void readiness_start(struct sync *sync, const struct config *file)
{
	sync->catching_up = !sync->warm || !(file->announce_table || host_holds_service(file));
}

static bool waits_for(const struct peer *peer)
{
	if (peer->in.channel)
		return !peer->in.caught_up;
	return !peer->refuses && peer->sync->ticks < SEARCH_TICKS;
}

static bool still_waits(struct sync *sync)
{
	bool waits = false, heard = false;

	for (size_t i = 0; sync->warm && i < sync->service_count; i++)
		if (sync->services[i].busy)
			return false;
	FOR_EACH_PEER(peer, sync) {
		waits |= waits_for(peer);
		heard |= peer->in.caught_up;
	}
	sync->has_caught_up |= heard && !waits;
	return waits || (heard && sync->host.awaits_verdicts(sync->host.context));
}

static bool has_had_traffic(const struct peer *peer)
{
	for (size_t i = 0; i < peer->in.directory.service_count; i++)
		if (peer->in.services[i] && peer->in.services[i]->summary_time &&
		    peer->in.services[i]->summary.quiet_ms != MESSAGE_NEVER)
			return true;
	return false;
}

/* So it is for a balancer that started while it was cut off, and took itself for alone. */
static bool has_found_elder(struct sync *sync)
{
	bool found = false;

	for (size_t i = 0; i < sync->service_count; i++)
		sync->has_caught_up |= sync->services[i].used;
	FOR_EACH_PEER(peer, sync)
		found |= !sync->has_caught_up && !peer->in.caught_up && has_had_traffic(peer);
	return found;
}

void readiness_review(struct sync *sync)
{
	bool was = sync->catching_up;

	if (!was) {
		sync->catching_up = !sync->has_caught_up && has_found_elder(sync);
		sync->catching_up_since = sync->ticks;
	} else if (sync->ticks - sync->catching_up_since < MOST_TICKS) {
		sync->catching_up = still_waits(sync);
	} else {
		sync->catching_up = false;
		sync->has_caught_up = true;
	}
	if (sync->catching_up == was)
		return;
	sync->refresh_due = true;
	sync_wake(sync);
}
