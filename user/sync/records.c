/* Records on their way to and from peers: all of them in a scan, and the news as it happens. */
#include <netinet/in.h>

#include "lib/clock.h"
#include "ring/ring.h"
#include "sync/state.h"

enum {
	BATCH = 512,
	TURN_MS = 2,
	SCAN_BACKLOG = 256 << 10,
	NEWS_BACKLOG = 4 << 20, /* past it a peer gets no news, and everything again later */
	NAT_NEWS_PARTS = 8,
	SINGLE_IN_A_SCAN = 10000,
	SINGLE_INTERVAL_MS = 1000,
};
_Static_assert((int)BATCH <= MESSAGE_MAX_RECORDS, "a batch is one message");

/* Records of both tables on their way out. */
struct batch {
	struct flow_record flows[BATCH];
	struct nat_connection connections[BATCH];
	size_t flow_count, connection_count;
};

/* A UDP flow that has had a single exchange may be a real one, or one of a flood. */
static bool selects(struct scan *scan, bool established, bool single_exchange)
{
	if (established)
		return !scan->only_single;
	if (!single_exchange || !scan->single_left)
		return false;
	scan->single_left--;
	return true;
}

static void select_records(struct batch *batch, struct scan *scan)
{
	size_t kept = 0;

	for (const struct flow_record *flow = batch->flows; flow < batch->flows + batch->flow_count;
	     flow++)
		if (flow->client.family &&
		    selects(scan, !flow->probation && flow->stage != FLOW_OPENING,
			    flow->protocol == IPPROTO_UDP && !flow->remote))
			batch->flows[kept++] = *flow;
	batch->flow_count = kept;
	kept = 0;
	for (size_t i = 0; i < batch->connection_count; i++) {
		const struct nat_connection *connection = &batch->connections[i];

		if (selects(scan, connection->progress & NAT_OPEN,
			    connection->protocol == IPPROTO_UDP &&
				    !(connection->progress & NAT_REMOTE)))
			batch->connections[kept++] = *connection;
	}
	batch->connection_count = kept;
}

static void send_batch(struct peer *peer, const struct batch *batch)
{
	struct evbuffer *output = channel_output(peer->out.channel);

	message_write_flows(output, batch->flows, batch->flow_count);
	message_write_connections(output, batch->connections, batch->connection_count);
	peer->counts[SYNC_RECORDS_SENT] += batch->flow_count + batch->connection_count;
}

/* False at the end. */
static bool scan_batch(const struct sync *sync, struct scan *scan, struct batch *batch)
{
	struct dataplane *dataplane = sync->host.dataplane;

	batch->flow_count = batch->connection_count = 0;
	if (!scan->flows.done)
		batch->flow_count = flow_records_scan(dataplane, sync->config, &scan->flows,
						      batch->flows, BATCH);
	else if (!scan->connections.done)
		batch->connection_count =
			nat_scan(dataplane, &scan->connections, batch->connections, BATCH);
	else
		return false;
	select_records(batch, scan);
	return true;
}

void records_start_scan(struct peer *peer)
{
	peer->out.scan = (struct scan){ .single_left = SINGLE_IN_A_SCAN };
}

bool records_scan(struct peer *peer)
{
	int64_t end = clock_now_ms() + TURN_MS;
	struct batch batch;

	while (channel_backlog(peer->out.channel) < SCAN_BACKLOG) {
		if (!scan_batch(peer->sync, &peer->out.scan, &batch))
			return true;
		send_batch(peer, &batch);
		if (clock_now_ms() >= end) {
			sync_wake(peer->sync);
			break;
		}
	}
	return false;
}

static bool takes_news(struct peer *peer)
{
	struct sender *out = &peer->out;

	if (out->streaming && channel_backlog(out->channel) > NEWS_BACKLOG) {
		out->streaming = out->caught_up = out->scanning = false;
		out->behind = true;
		peer->counts[SYNC_OVERFLOWS]++;
	}
	if (out->streaming)
		sender_update_directory(peer);
	return out->streaming;
}

static void send_to_all(struct sync *sync, const struct batch *batch)
{
	FOR_EACH_PEER(peer, sync)
		if (batch->flow_count + batch->connection_count && takes_news(peer))
			send_batch(peer, batch);
}

/* True if there may be more. */
static bool send_batch_of_news(struct sync *sync)
{
	struct dataplane *dataplane = sync->host.dataplane;
	struct batch batch;
	bool more;

	batch.flow_count = flow_records_news(dataplane, sync->config, batch.flows, BATCH);
	batch.connection_count = nat_changes(dataplane, batch.connections, BATCH);
	more = batch.flow_count == BATCH || batch.connection_count == BATCH;
	select_records(&batch, &(struct scan){ .single_left = BATCH });
	send_to_all(sync, &batch);
	return more;
}

/* A digest of all the peers' tables for UDP. Sets `differ` if some are not as ours. */
static uint64_t udp_tables(struct sync *sync, bool *differ)
{
	uint64_t digest = 0;

	FOR_EACH_PEER(peer, sync)
		for (size_t i = 0; i < peer->in.directory.service_count; i++) {
			const struct peer_service *theirs = peer_service_at(peer, i);
			uint64_t ours;

			if (!theirs || theirs->own < 0 ||
			    !sync->config->services[theirs->own].protocols[PROTOCOL_UDP])
				continue;
			ours = sync->services[theirs->own].table_digest;
			digest += 3 * ours + theirs->summary.digest;
			*differ |=
				ours != theirs->summary.digest && sync->services[theirs->own].busy;
		}
	return digest;
}

/* A UDP flow is news only from its second datagram on. Until then any peer's table finds its
 * backend, unless a table has changed or differs; so that is when those flows are looked for. */
void records_review_single(struct sync *sync)
{
	struct single_exchanges *single = &sync->single;
	int64_t now = clock_now_ms();
	bool differ = false;
	uint64_t tables;

	if (single->scanning)
		return;
	tables = udp_tables(sync, &differ);
	if (tables == single->tables && !(differ && now >= single->started + SINGLE_INTERVAL_MS))
		return;
	*single = (struct single_exchanges){
		.scan = { .only_single = true, .single_left = SINGLE_IN_A_SCAN },
		.scanning = true,
		.tables = tables,
		.started = now,
	};
}

/* The scan for single exchanges gets a part of each turn, and never hastens the next. */
bool records_send_news(struct sync *sync)
{
	struct single_exchanges *single = &sync->single;
	int64_t end = clock_now_ms() + TURN_MS;
	struct batch batch;

	while (send_batch_of_news(sync))
		if (clock_now_ms() >= end)
			return true;
	while (single->scanning && clock_now_ms() < end) {
		single->scanning =
			single->scan.single_left && scan_batch(sync, &single->scan, &batch);
		if (single->scanning)
			send_to_all(sync, &batch);
	}
	return false;
}

/* Turns the peer's indexes into ours. NULL if we lack the service or the backend. */
static const struct config_service *translate(struct peer *peer, uint16_t *service,
					      uint16_t *backend)
{
	struct peer_service *theirs = peer_service_at(peer, *service);

	peer->counts[SYNC_RECORDS_RECEIVED]++;
	if (!theirs || *backend >= theirs->head.member_count)
		return NULL;
	if (theirs->own < 0 || theirs->backends[*backend] == RING_NOBODY) {
		theirs->missed_records = true;
		return NULL;
	}
	*service = theirs->own;
	*backend = theirs->backends[*backend];
	return &peer->sync->config->services[theirs->own];
}

static uint32_t idle_timeout(const struct config_service *service, uint8_t protocol)
{
	return service->idle_timeout[protocol == IPPROTO_UDP ? PROTOCOL_UDP : PROTOCOL_TCP];
}

/* We hear of a busy flow only now and then. So that our copy lasts at least as long as the peer's
 * record, it is dated ahead by the time to the next news. */
static int32_t dated_ahead(int32_t age_ms, uint32_t timeout, uint32_t parts)
{
	return (age_ms > 0 ? age_ms : 0) - (int32_t)(timeout / parts);
}

static bool translate_flow(struct peer *peer, struct flow_record *record)
{
	const struct config_service *service = translate(peer, &record->service, &record->backend);

	if (service && !record->remote && record->stage == FLOW_OPEN)
		record->age_ms = dated_ahead(record->age_ms,
					     record->kind == FLOW_CLIENT
						     ? service->persistence
						     : idle_timeout(service, record->protocol),
					     FLOW_NEWS_PARTS);
	return service;
}

bool records_take_flows(struct peer *peer, struct message *body)
{
	struct flow_record records[MESSAGE_MAX_RECORDS];
	size_t count = message_read_flows(body, records), kept = 0;

	for (size_t i = 0; i < count; i++)
		if (translate_flow(peer, &records[i]))
			records[kept++] = records[i];
	peer->counts[SYNC_RECORDS_REFUSED] +=
		flow_records_import(peer->sync->host.dataplane, peer->sync->config, records, kept);
	return count;
}

static bool translate_connection(struct peer *peer, struct nat_connection *connection)
{
	const struct config_service *service =
		translate(peer, &connection->service, &connection->backend);
	bool ended = connection->progress & NAT_RESET || (connection->progress & NAT_CLIENT_FIN &&
							  connection->progress & NAT_BACKEND_FIN);

	if (service && !(connection->progress & NAT_REMOTE) && !ended)
		connection->idle_ms =
			dated_ahead(connection->idle_ms,
				    idle_timeout(service, connection->protocol), NAT_NEWS_PARTS);
	return service;
}

bool records_take_connections(struct peer *peer, struct message *body)
{
	struct nat_connection connections[MESSAGE_MAX_RECORDS];
	size_t count = message_read_connections(body, connections), kept = 0;

	for (size_t i = 0; i < count; i++)
		if (translate_connection(peer, &connections[i]))
			connections[kept++] = connections[i];
	nat_import(peer->sync->host.dataplane, connections, kept);
	return count;
}
