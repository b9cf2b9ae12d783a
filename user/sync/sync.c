/* Settings, and the three events that drive everything: a tick, the work that is due, the news. */
#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "lib/clock.h"
#include "lib/log.h"
#include "sync/state.h"

enum {
	NEWS_INTERVAL_MS = 4,
	MOST_LAG_MS = 2000,
};

static bool is_running(const struct sync *sync)
{
	return sync->address_count && sync->config && sync->ledger;
}

void sync_wake(struct sync *sync)
{
	clock_arm(sync->work, 0);
}

static void share_tables(struct sync *sync)
{
	struct nat_sharing sharing = { .count = sync->address_count,
				       .note_changes = sync->address_count,
				       .catching_up = sync->catching_up };

	for (size_t i = 0; i < sync->address_count; i++)
		if (address_equal(&sync->addresses[i], &sync->self))
			sharing.index = i;
	flow_records_share(sync->host.dataplane, sync->address_count);
	nat_share(sync->host.dataplane, &sharing);
}

void sync_flush(struct sync *sync)
{
	struct error err;

	if (sync->refresh_due)
		sync->host.refresh(sync->host.context);
	sync->refresh_due = false;
	runtime_apply_edits(sync);
	if (sync->reconcile_due && sync->host.reconcile(sync->host.context, &err))
		log_event(LOG_ERR, "sync: cannot take in the peers' backends: %s", err.text);
	sync->reconcile_due = false;
}

static void on_work(int fd, short what, void *context)
{
	struct sync *sync = context;
	bool digested;

	(void)fd;
	(void)what;
	if (!is_running(sync))
		return;
	runtime_observe(sync);
	sync_flush(sync);
	if (sync->review_due) {
		sync->review_due = false;
		guests_review(sync);
	}
	digested = own_services_digest(sync);
	if (digested) {
		compare_tables(sync);
		records_review_single(sync);
	}
	if (!digested || sync->reconcile_due)
		sync_wake(sync);
	FOR_EACH_PEER(peer, sync) {
		sender_work(peer, digested);
		if (digested)
			receiver_work(peer);
		if (peer->out.streaming && !evtimer_pending(sync->news, NULL))
			clock_arm(sync->news, 0);
	}
	readiness_review(sync);
}

static void on_news(int fd, short what, void *context)
{
	struct sync *sync = context;
	bool wanted = false;

	(void)fd;
	(void)what;
	FOR_EACH_PEER(peer, sync)
		wanted |= peer->out.streaming;
	if (wanted && is_running(sync))
		clock_arm(sync->news, records_send_news(sync) ? 0 : NEWS_INTERVAL_MS);
}

static void try_listening(struct sync *sync)
{
	struct error err;

	if (peers_listen(sync, sync->addresses, sync->address_count, sync->port, &err))
		return;
	*sync->problem = '\0';
	peers_start(sync);
}

static void on_tick(int fd, short what, void *context)
{
	struct sync *sync = context;

	(void)fd;
	(void)what;
	if (!is_running(sync))
		return;
	clock_arm(sync->tick, CHANNEL_TICK_MS);
	if (++sync->ticks % TICKS_IN_A_SECOND == 0) {
		sync->review_due |= sync->guests.count;
		if (!sync->listener)
			try_listening(sync);
	}
	own_services_poll(sync);
	compare_hold_watches(sync);
	peers_tick(sync);
	runtime_tick(sync);
	sync_wake(sync);
}

struct sync *sync_new(const struct sync_host *host)
{
	struct sync *sync = calloc(1, sizeof(*sync));

	if (!sync)
		return NULL;
	sync->host = *host;
	sync->warm = dataplane_has_state(host->dataplane);
	sync->tick = evtimer_new(host->base, on_tick, sync);
	sync->work = evtimer_new(host->base, on_work, sync);
	sync->news = evtimer_new(host->base, on_news, sync);
	if (sync->tick && sync->work && sync->news)
		return sync;
	sync_free(sync);
	return NULL;
}

static void switch_off(struct sync *sync)
{
	peers_stop(sync);
	if (sync->listener)
		evconnlistener_free(sync->listener);
	tls_free(sync->tls);
	sync->listener = NULL;
	sync->tls = NULL;
	sync->address_count = 0;
	sync->catching_up = false;
}

void sync_free(struct sync *sync)
{
	if (!sync)
		return;
	if (is_running(sync))
		runtime_save(sync);
	switch_off(sync);
	ledger_free(sync->ledger);
	json_decref(sync->edits);
	item_set_clear(&sync->guests, free);
	free(sync->services);
	if (sync->tick)
		event_free(sync->tick);
	if (sync->work)
		event_free(sync->work);
	if (sync->news)
		event_free(sync->news);
	free(sync);
}

static int by_address(const void *a, const void *b)
{
	return address_compare(a, b);
}

/* Takes `tls` if it succeeds. A daemon that finds forwarding under way starts even while it cannot
 * listen, since that forwarding needs its health checks. */
static int switch_to(struct sync *sync, const struct config_sync *settings, struct tls *tls,
		     struct error *err)
{
	int result = peers_listen(sync, settings->peers, settings->peer_count, settings->port, err);

	if (result && (!sync->warm || sync->config))
		return result;
	if (result)
		log_event(LOG_ERR, "%s; will keep trying", err->text);
	snprintf(sync->problem, PROBLEM_SIZE, "%.*s", PROBLEM_SIZE - 1, result ? err->text : "");
	peers_stop(sync);
	tls_free(sync->tls);
	sync->tls = tls;
	sync->port = settings->port;
	sync->address_count = settings->peer_count;
	memcpy(sync->addresses, settings->peers, sizeof(sync->addresses));
	if (!result)
		peers_start(sync);
	return 0;
}

static int switch_on(struct sync *sync, const struct config *file, struct error *err)
{
	struct config_sync settings = file->sync;
	struct tls *tls;
	int result = tls_new(&settings, &tls, err);

	if (result)
		return result;
	qsort(settings.peers, settings.peer_count, sizeof(*settings.peers), by_address);
	if (settings.peer_count != sync->address_count || settings.port != sync->port ||
	    memcmp(settings.peers, sync->addresses, settings.peer_count * sizeof(struct address)) !=
		    0 ||
	    !tls_same_key(tls, sync->tls))
		result = switch_to(sync, &settings, tls, err);
	if (tls != sync->tls)
		tls_free(tls);
	return result;
}

int sync_configure(struct sync *sync, const struct config *file, struct error *err)
{
	int result = 0;

	if (!file->sync.peer_count) {
		switch_off(sync);
		return 0;
	}
	result = switch_on(sync, file, err);
	if (result)
		return result;
	if (!sync->ledger)
		runtime_start(sync);
	if (!sync->config)
		readiness_start(sync, file);
	file_digests(file, sync->digests);
	return sync->ledger ? 0 : error_system(err, -ENOMEM, "sync: cannot start");
}

void sync_amend(struct sync *sync, struct config *desired)
{
	if (sync->address_count)
		guests_amend(sync, desired);
}

void sync_applied(struct sync *sync, const struct config *config, bool config_is_new)
{
	bool is_first = !sync->config;

	sync->config = config;
	share_tables(sync);
	if (!is_running(sync)) {
		if (is_first || sync->ledger)
			runtime_forget(sync);
		sync->service_count = 0;
		return;
	}
	if (config_is_new) {
		own_services_follow(sync);
		sync->review_due = true;
	}
	if (!evtimer_pending(sync->tick, NULL))
		clock_arm(sync->tick, 0);
	sync_wake(sync);
}

bool sync_is_catching_up(const struct sync *sync)
{
	return sync->catching_up;
}

static void report_peer(const struct peer *peer, struct sync_peer_report *out)
{
	int64_t waited = peer->out.ping_time ? clock_now_ms() - peer->out.ping_time : 0;

	memcpy(out->counts, peer->counts, sizeof(out->counts));
	out->address = peer->address;
	out->connected = peer_is_connected(peer);
	out->ready = peer->in.ready;
	out->lag_ms = waited > peer->out.lag_ms ? waited : peer->out.lag_ms;
	out->in_sync = out->connected && peer->in.caught_up && peer->out.caught_up &&
		       out->lag_ms < MOST_LAG_MS;
	for (size_t i = 0; i < SYNC_DIFFERENCE_COUNT; i++)
		out->differs[i] = peer->in.has_directory &&
				  peer->in.directory.digests[i] != peer->sync->digests[i];
	if (out->connected)
		out->problem = "";
	else if (peer->out.open)
		out->problem =
			*peer->call_problem
				? peer->call_problem
				: "it has not connected back; does a firewall here drop the port?";
	else
		out->problem = *peer->dial_problem ? peer->dial_problem : "connecting";
}

void sync_report(const struct sync *sync, struct sync_report *out)
{
	*out = (struct sync_report){ .on = sync->address_count,
				     .catching_up = sync->catching_up,
				     .problem = sync->problem,
				     .guests = sync->guests.count,
				     .peer_count = sync->peer_count };
	for (size_t i = 0; i < sync->peer_count; i++)
		report_peer(&sync->peers[i], &out->peers[i]);
}
