/* Tells one peer our state. Only the directory is written regardless of the backlog, since records
 * refer to it; the rest waits as a mark until the peer has taken what came before. */
#include <stdlib.h>
#include <string.h>

#include "lib/clock.h"
#include "sync/state.h"

enum {
	TABLES_BACKLOG = 1 << 20
};

bool sender_start(struct peer *peer)
{
	struct sender *out = &peer->out;

	out->changes = json_object();
	out->told = calloc(CONFIG_MAX_SERVICES, sizeof(*out->told));
	if (!out->changes || !out->told)
		return false;
	out->open = out->behind = true;
	ledger_keys(peer->sync->ledger, out->changes);
	sender_ping(peer);
	sync_wake(peer->sync);
	return true;
}

void sender_stop(struct peer *peer)
{
	struct sender *out = &peer->out;

	channel_close(&out->channel);
	json_decref(out->changes);
	free(out->told);
	*out = (struct sender){ 0 };
}

void sender_ping(struct peer *peer)
{
	const struct sync_host *host = &peer->sync->host;

	if (!peer->out.open || peer->out.ping_time)
		return;
	peer->out.ping_time = clock_now_ms();
	message_write(channel_output(peer->out.channel), MESSAGE_PING,
		      &(uint8_t){ host->is_ready(host->context) }, 1);
}

static void start_scan(struct peer *peer)
{
	struct sender *out = &peer->out;

	out->scan_again = out->scanning;
	if (!out->scanning)
		records_start_scan(peer);
	out->scanning = out->streaming = true;
}

bool sender_take(struct peer *peer, enum message_type type, struct message *body)
{
	struct sender *out = &peer->out;
	uint16_t service;

	if (type == MESSAGE_PING && out->ping_time) {
		out->lag_ms = clock_now_ms() - out->ping_time;
		out->ping_time = 0;
	} else if (type == MESSAGE_CAUGHT_UP) {
		out->caught_up = out->streaming;
	} else if (type == MESSAGE_WANT_RECORDS) {
		start_scan(peer);
		sync_wake(peer->sync);
	} else if (type == MESSAGE_WANT_TABLE) {
		if (!message_read_want_table(body, &service))
			return false;
		out->told[service].table_wanted = true;
		sync_wake(peer->sync);
	}
	return true;
}

static void send_entry(struct peer *peer, size_t index)
{
	const struct own_service *service = &peer->sync->services[index];
	struct message_service head;
	struct message_member *members = own_service_entry(peer->sync, index, &head);

	if (!members)
		return;
	message_write_service(channel_output(peer->out.channel), &head, members);
	peer->out.told[index].entry_digest = service->entry_digest;
	peer->out.told[index].serial = service->serial - 1;
	free(members);
}

void sender_update_directory(struct peer *peer)
{
	struct message_directory directory = { .service_count = peer->sync->service_count };
	const struct sync *sync = peer->sync;
	struct sender *out = &peer->out;

	if (out->generation == sync->generation)
		return;
	runtime_observe(peer->sync);
	runtime_send(peer);
	for (size_t i = 0; i < CONFIG_MAX_SERVICES; i++)
		if (i >= sync->service_count)
			out->told[i] = (struct told){ 0 };
		else if (out->told[i].entry_digest != sync->services[i].entry_digest)
			send_entry(peer, i);
	memcpy(directory.digests, sync->digests, sizeof(directory.digests));
	message_write_directory(channel_output(out->channel), &directory);
	out->generation = sync->generation;
}

static void send_table(struct peer *peer, size_t index)
{
	struct watch_state state;

	if (watch_state_export(peer->sync->host.dataplane, index, &state))
		return;
	message_write_table(channel_output(peer->out.channel), index, &state);
	watch_state_free(&state);
	peer->out.told[index].table_wanted = false;
}

/* True if nothing is left to send. */
static bool send_summaries_and_tables(struct peer *peer)
{
	const struct sync *sync = peer->sync;
	struct sender *out = &peer->out;

	for (size_t i = 0; i < sync->service_count; i++) {
		struct message_summary summary;

		if (channel_backlog(out->channel) > TABLES_BACKLOG)
			return false;
		if (out->told[i].serial != sync->services[i].serial) {
			own_service_summary(sync, i, &summary);
			message_write_summary(channel_output(out->channel), &summary);
			out->told[i].serial = sync->services[i].serial;
		}
		if (out->told[i].table_wanted)
			send_table(peer, i);
	}
	return true;
}

static void end_scan(struct peer *peer)
{
	bool again = peer->out.scan_again;

	peer->out.scanning = peer->out.scan_again = false;
	if (again) {
		start_scan(peer);
		sync_wake(peer->sync);
	} else {
		message_write(channel_output(peer->out.channel), MESSAGE_CAUGHT_UP, NULL, 0);
	}
}

void sender_work(struct peer *peer, bool tables_are_digested)
{
	struct sender *out = &peer->out;

	if (!out->open)
		return;
	runtime_send(peer);
	if (json_object_size(out->changes) && !out->generation)
		return;
	sender_update_directory(peer);
	out->tables_wait = !tables_are_digested || !send_summaries_and_tables(peer);
	if (out->behind && !out->tables_wait) {
		message_write(channel_output(out->channel), MESSAGE_BEHIND, NULL, 0);
		out->behind = false;
	}
	if (out->scanning && records_scan(peer))
		end_scan(peer);
}
