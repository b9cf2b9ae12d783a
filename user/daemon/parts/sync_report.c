#include "daemon/parts/sync_report.h"

#include "daemon/metrics/exposition.h"
#include "lib/text.h"

static const struct {
	const char *name, *words;
} differences[SYNC_DIFFERENCE_COUNT] = {
	[SYNC_HASH_KEY] = { "hash_key", "another hash_key" },
	[SYNC_SERVICES] = { "services", "other services or backends" },
	[SYNC_SETTINGS] = { "settings", "another max_flows, allow, deny or sync.peers" },
};

static const struct {
	const char *field, *metric, *help;
} counts[SYNC_COUNT_COUNT] = {
	[SYNC_BYTES_SENT] = { "bytes_sent", "sync_sent_bytes_total",
			      "Bytes of messages to a peer." },
	[SYNC_BYTES_RECEIVED] = { "bytes_received", "sync_received_bytes_total",
				  "Bytes of messages from a peer." },
	[SYNC_RECORDS_SENT] = { "records_sent", "sync_sent_records_total",
				"Records sent to a peer." },
	[SYNC_RECORDS_RECEIVED] = { "records_received", "sync_received_records_total",
				    "Records that came from a peer." },
	[SYNC_RECORDS_REFUSED] = { "records_refused", "sync_refused_records_total",
				   "A peer's records that found no room in the flow table." },
	[SYNC_OVERFLOWS] = { "overflows", "sync_overflows_total",
			     "Times that a peer fell so far behind that it got everything again." },
};

static json_t *peer_json(const struct sync_peer_report *peer)
{
	json_t *differs = json_array();
	json_t *out =
		json_pack("{s:s, s:b, s:b, s:b, s:f, s:o}", "address", ADDRESS_TEXT(&peer->address),
			  "connected", peer->connected, "in_sync", peer->in_sync, "ready",
			  peer->ready, "lag", peer->lag_ms / 1000.0, "differs", differs);

	for (size_t i = 0; out && i < SYNC_DIFFERENCE_COUNT; i++)
		if (peer->differs[i])
			json_array_append_new(differs, json_string(differences[i].name));
	if (*peer->problem)
		json_object_set_new(out, "error", json_string(peer->problem));
	for (size_t i = 0; i < SYNC_COUNT_COUNT; i++)
		json_object_set_new(out, counts[i].field,
				    json_integer((json_int_t)peer->counts[i]));
	return out;
}

static void add_section(struct snapshot *snapshot, const struct sync_report *report)
{
	json_t *peers = json_array(), *section;

	for (size_t i = 0; i < report->peer_count; i++)
		json_array_append_new(peers, peer_json(&report->peers[i]));
	section = json_pack("{s:b, s:I, s:o}", "catching_up", report->catching_up, "guests",
			    (json_int_t)report->guests, "peers", peers);
	if (*report->problem)
		json_object_set_new(section, "error", json_string(report->problem));
	snapshot_add_section(snapshot, "sync", section);
}

static void warn_of_peer(struct snapshot *snapshot, const struct sync_peer_report *peer)
{
	const char *address = ADDRESS_TEXT(&peer->address);

	if (!peer->connected)
		snapshot_warn(snapshot, "the peer %s is not connected: %s", address, peer->problem);
	for (size_t i = 0; i < SYNC_DIFFERENCE_COUNT; i++)
		if (peer->differs[i])
			snapshot_warn(snapshot,
				      "the file of the peer %s differs: it has %s; give both the "
				      "same, and reload",
				      address, differences[i].words);
}

static void warn_of_own_source(struct snapshot *snapshot, const struct config *config)
{
	for (size_t i = 0; !config->nat_source_count && i < config->service_count; i++)
		if (forward_mode(config->services[i].forward)->translates_source) {
			snapshot_warn(
				snapshot,
				"the backends of service %s reply to this host's own address, so "
				"its connections end with this host; set nat_source to an "
				"address that moves with the service's",
				QUOTED(config->services[i].name));
			return;
		}
}

static void add_states(struct evbuffer *out, const struct sync_report *report)
{
	const struct sync_peer_report *peer, *end = report->peers + report->peer_count;

	metric_head(out, "sync_peer_connected", "Whether a peer is connected both ways.");
	for (peer = report->peers; peer < end; peer++)
		metric_labelled(out, "sync_peer_connected", "peer", ADDRESS_TEXT(&peer->address),
				peer->connected);
	metric_head(out, "sync_peer_in_sync", "Whether a peer and this balancer have caught up.");
	for (peer = report->peers; peer < end; peer++)
		metric_labelled(out, "sync_peer_in_sync", "peer", ADDRESS_TEXT(&peer->address),
				peer->in_sync);
	evbuffer_add_printf(out, "# HELP ringlb_sync_peer_lag_seconds How long a peer takes to get "
				 "through what it is sent.\n"
				 "# TYPE ringlb_sync_peer_lag_seconds gauge\n");
	for (peer = report->peers; peer < end; peer++)
		evbuffer_add_printf(out, "ringlb_sync_peer_lag_seconds{peer=\"%s\"} %.3f\n",
				    ADDRESS_TEXT(&peer->address), peer->lag_ms / 1000.0);
	metric_head(out, "sync_peer_differs", "Whether a part of a peer's file differs from ours.");
	for (peer = report->peers; peer < end; peer++)
		for (size_t i = 0; i < SYNC_DIFFERENCE_COUNT; i++)
			evbuffer_add_printf(
				out, "ringlb_sync_peer_differs{peer=\"%s\",what=\"%s\"} %d\n",
				ADDRESS_TEXT(&peer->address), differences[i].name,
				peer->differs[i]);
}

static void add_counts(struct evbuffer *out, const struct sync_report *report)
{
	for (size_t i = 0; i < SYNC_COUNT_COUNT; i++) {
		metric_head(out, counts[i].metric, counts[i].help);
		for (size_t j = 0; j < report->peer_count; j++)
			metric_labelled(out, counts[i].metric, "peer",
					ADDRESS_TEXT(&report->peers[j].address),
					report->peers[j].counts[i]);
	}
}

void sync_report_to(struct snapshot *snapshot, const struct sync_report *report,
		    const struct config *config)
{
	add_section(snapshot, report);
	if (*report->problem)
		snapshot_warn(snapshot, "%s", report->problem);
	for (size_t i = 0; i < report->peer_count; i++)
		warn_of_peer(snapshot, &report->peers[i]);
	warn_of_own_source(snapshot, config);
	add_states(snapshot->metrics, report);
	add_counts(snapshot->metrics, report);
}
