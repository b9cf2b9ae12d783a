/* Takes in what one peer tells of its state. */
#include <stdlib.h>

#include "lib/clock.h"
#include "lib/log.h"
#include "ring/ring.h"
#include "sync/state.h"

bool receiver_start(struct peer *peer)
{
	peer->in.services = calloc(CONFIG_MAX_SERVICES, sizeof(struct peer_service *));
	return peer->in.services;
}

void receiver_stop(struct peer *peer)
{
	channel_close(&peer->in.channel);
	peer_services_cut(peer, 0);
	free(peer->in.services);
	peer->in = (struct receiver){ 0 };
}

static bool lists_stranger(const struct peer_service *service)
{
	for (size_t i = 0; service && service->own >= 0 && i < service->head.member_count; i++)
		if (service->backends[i] == RING_NOBODY && service->members[i].role != MEMBER_GUEST)
			return true;
	return false;
}

static bool take_directory(struct peer *peer, struct message *body)
{
	struct message_directory directory;
	struct sync *sync = peer->sync;

	if (!message_read_directory(body, &directory))
		return false;
	peer->in.directory = directory;
	peer->in.has_directory = true;
	peer_services_cut(peer, directory.service_count);
	runtime_apply_edits(sync);
	for (size_t i = 0; i < directory.service_count; i++)
		sync->reconcile_due |= lists_stranger(peer_service_at(peer, i));
	guests_review(sync);
	sync_flush(sync);
	return true;
}

static bool take_summary(struct peer *peer, struct message *body)
{
	struct message_summary summary;
	struct peer_service *service;

	if (!message_read_summary(body, &summary) ||
	    !(service = peer_service_at(peer, summary.service)))
		return false;
	service->summary = summary;
	service->summary_time = clock_now_ms();
	return true;
}

/* Records may have asked for watches, which only an apply starts. */
static void take_caught_up(struct peer *peer)
{
	peer->sync->refresh_due = true;
	sync_flush(peer->sync);
	if (!peer->in.caught_up)
		log_event(LOG_INFO, "sync: caught up with the peer %s",
			  ADDRESS_TEXT(&peer->address));
	peer->in.caught_up = true;
	message_write(channel_output(peer->in.channel), MESSAGE_CAUGHT_UP, NULL, 0);
}

static bool take_state(struct peer *peer, enum message_type type, struct message *body)
{
	switch (type) {
	case MESSAGE_CHANGES:
		return runtime_take(peer, body);
	case MESSAGE_SERVICE:
		return peer_service_read(peer, body);
	case MESSAGE_DIRECTORY:
		return take_directory(peer, body);
	case MESSAGE_SUMMARY:
		return take_summary(peer, body);
	case MESSAGE_TABLE:
		return compare_take_table(peer, body);
	case MESSAGE_BEHIND:
		peer->in.caught_up = false;
		peer->in.needs_records = true;
		return true;
	case MESSAGE_CAUGHT_UP:
		take_caught_up(peer);
		return true;
	default:
		return true;
	}
}

bool receiver_take(struct peer *peer, enum message_type type, struct message *body)
{
	if (type == MESSAGE_FLOWS)
		return records_take_flows(peer, body);
	if (type == MESSAGE_CONNECTIONS)
		return records_take_connections(peer, body);
	if (type == MESSAGE_PING) {
		peer->in.ready = body->at < body->end && *body->at;
		message_write(channel_output(peer->in.channel), type, NULL, 0);
		return true;
	}
	sync_wake(peer->sync);
	return take_state(peer, type, body);
}

/* Records come last: until our watches agree with the peer's, the sweep would take some of them for
 * needless. */
void receiver_work(struct peer *peer)
{
	if (!peer->in.needs_records)
		return;
	for (size_t i = 0; i < peer->in.directory.service_count; i++)
		if (peer->in.services[i] && peer->in.services[i]->asked)
			return;
	message_write(channel_output(peer->in.channel), MESSAGE_WANT_RECORDS, NULL, 0);
	peer->in.needs_records = false;
}
