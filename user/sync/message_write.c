/* Messages to bytes; message_read.c mirrors it. No item takes more bytes than its struct does. */
#include <endian.h>
#include <string.h>

#include "sync/message.h"

enum {
	SMALL_BODY = 256, /* more than any body's fixed part takes */
};

/* A message that is written straight into the buffer's free space. */
struct draft {
	struct evbuffer *out;
	struct evbuffer_iovec space;
	uint8_t *at;
};

static void put(struct draft *draft, uint64_t number, size_t size)
{
	uint64_t big_endian = htobe64(number << 8 * (sizeof(number) - size));

	draft->at = mempcpy(draft->at, &big_endian, size);
}

static void put_bytes(struct draft *draft, const void *bytes, size_t size)
{
	if (size)
		draft->at = mempcpy(draft->at, bytes, size);
}

static void put_text(struct draft *draft, const char *text)
{
	put(draft, strlen(text), 1);
	put_bytes(draft, text, strlen(text));
}

static void put_address(struct draft *draft, const struct address *address)
{
	bool is_v6 = address->family == AF_INET6;

	put(draft, is_v6 ? 6 : 4, 1);
	put_bytes(draft, address->bytes, is_v6 ? 16 : 4);
}

static void put_endpoint(struct draft *draft, const struct address *address, uint16_t port)
{
	put_address(draft, address);
	put(draft, port, 2);
}

/* Without room, nothing more can be added, so that no later message hides the gap. */
static bool begin(struct draft *draft, struct evbuffer *out, enum message_type type, size_t most)
{
	*draft = (struct draft){ .out = out };
	if (evbuffer_reserve_space(out, (ev_ssize_t)(MESSAGE_HEAD_SIZE + most), &draft->space, 1) !=
	    1) {
		evbuffer_freeze(out, 0);
		return false;
	}
	draft->at = (uint8_t *)draft->space.iov_base + MESSAGE_HEAD_SIZE - 1;
	put(draft, type, 1);
	return true;
}

static void finish(struct draft *draft)
{
	draft->space.iov_len = draft->at - (uint8_t *)draft->space.iov_base;
	draft->at = draft->space.iov_base;
	put(draft, draft->space.iov_len - MESSAGE_HEAD_SIZE, 4);
	evbuffer_commit_space(draft->out, &draft->space, 1);
}

void message_write(struct evbuffer *out, enum message_type type, const void *body, size_t size)
{
	struct draft draft;

	if (!begin(&draft, out, type, size))
		return;
	put_bytes(&draft, body, size);
	finish(&draft);
}

void message_write_hello(struct evbuffer *out, const struct message_hello *hello)
{
	struct draft draft;

	if (!begin(&draft, out, MESSAGE_HELLO, SMALL_BODY))
		return;
	put(&draft, hello->version, 2);
	put_address(&draft, &hello->from);
	put_address(&draft, &hello->to);
	finish(&draft);
}

static void put_member(struct draft *draft, const struct message_member *member)
{
	put_endpoint(draft, &member->endpoint.address, member->endpoint.port);
	put(draft, member->role, 1);
	put(draft, member->has_mac, 1);
	put_bytes(draft, member->mac, member->has_mac ? sizeof(member->mac) : 0);
	put(draft, member->quic_id_size, 1);
	put_bytes(draft, member->quic_id, member->quic_id_size);
}

void message_write_service(struct evbuffer *out, const struct message_service *service,
			   const struct message_member *members)
{
	struct draft draft;

	if (!begin(&draft, out, MESSAGE_SERVICE,
		   SMALL_BODY + service->member_count * sizeof(*members)))
		return;
	put(&draft, service->index, 2);
	put(&draft, service->member_count, 2);
	put_text(&draft, service->name);
	put_endpoint(&draft, &service->listener.address, service->listener.port);
	put(&draft, service->protocol, 1);
	for (size_t i = 0; i < service->member_count; i++)
		put_member(&draft, &members[i]);
	finish(&draft);
}

void message_write_directory(struct evbuffer *out, const struct message_directory *directory)
{
	struct draft draft;

	if (!begin(&draft, out, MESSAGE_DIRECTORY, SMALL_BODY))
		return;
	put(&draft, directory->service_count, 2);
	for (size_t i = 0; i < SYNC_DIFFERENCE_COUNT; i++)
		put(&draft, directory->digests[i], 8);
	finish(&draft);
}

void message_write_summary(struct evbuffer *out, const struct message_summary *summary)
{
	struct draft draft;

	if (!begin(&draft, out, MESSAGE_SUMMARY, SMALL_BODY))
		return;
	put(&draft, summary->service, 2);
	put(&draft, summary->digest, 8);
	put(&draft, summary->quiet_ms, 4);
	put(&draft, summary->used_ms, 4);
	for (size_t i = 0; i < MESSAGE_TIMERS; i++)
		put(&draft, summary->ages_ms[i], 4);
	finish(&draft);
}

static void put_geometry(struct draft *draft, const struct lb_geometry *geometry)
{
	put(draft, geometry->key.word[0], 8);
	put(draft, geometry->key.word[1], 8);
	put(draft, geometry->size, 4);
	put(draft, geometry->port_mask, 2);
}

void message_write_table(struct evbuffer *out, uint16_t service, const struct watch_state *state)
{
	size_t size = state->geometry.size, base_size = state->base_geometry.size;
	struct draft draft;

	if (!begin(&draft, out, MESSAGE_TABLE, SMALL_BODY + 2 * size + 3 * base_size))
		return;
	put(&draft, service, 2);
	put_geometry(&draft, &state->geometry);
	put_geometry(&draft, &state->base_geometry);
	for (size_t slot = 0; slot < size; slot++)
		put(&draft, state->owners[slot], 2);
	for (size_t slot = 0; slot < base_size; slot++)
		put(&draft, state->bases[slot], 2);
	put_bytes(&draft, state->cohorts, base_size);
	finish(&draft);
}

static void put_flow(struct draft *draft, const struct flow_record *record)
{
	put(draft,
	    record->stage | (record->kind == FLOW_CLIENT ? MESSAGE_FLOW_CLIENT : 0) |
		    (record->probation ? MESSAGE_FLOW_PROBATION : 0) |
		    (record->remote ? MESSAGE_FLOW_REMOTE : 0),
	    1);
	put(draft, record->service, 2);
	put(draft, record->backend, 2);
	put(draft, (uint32_t)record->age_ms, 4);
	put_address(draft, &record->client);
	if (record->kind == FLOW_CLIENT)
		return;
	put(draft, record->client_port, 2);
	put_endpoint(draft, &record->destination, record->destination_port);
	put(draft, record->protocol, 1);
}

void message_write_flows(struct evbuffer *out, const struct flow_record *records, size_t count)
{
	struct draft draft;

	if (!count || !begin(&draft, out, MESSAGE_FLOWS, count * sizeof(*records)))
		return;
	for (size_t i = 0; i < count; i++)
		put_flow(&draft, &records[i]);
	finish(&draft);
}

static void put_connection(struct draft *draft, const struct nat_connection *connection)
{
	const struct nat_way_back *way = &connection->way_back;

	put(draft, connection->progress, 1);
	put(draft, connection->service, 2);
	put(draft, connection->backend, 2);
	put(draft, (uint32_t)connection->idle_ms, 4);
	put_endpoint(draft, &connection->client.address, connection->client.port);
	put_endpoint(draft, &connection->destination.address, connection->destination.port);
	put_endpoint(draft, &connection->source.address, connection->source.port);
	put_endpoint(draft, &connection->target.address, connection->target.port);
	put(draft, connection->protocol, 1);
	put(draft, connection->stream_start, 4);
	put_text(draft, way->interface);
	put_bytes(draft, way->mac, sizeof(way->mac));
	put(draft, way->tags[0], 2);
	put(draft, way->tags[1], 2);
}

void message_write_connections(struct evbuffer *out, const struct nat_connection *connections,
			       size_t count)
{
	struct draft draft;

	if (!count || !begin(&draft, out, MESSAGE_CONNECTIONS, count * sizeof(*connections)))
		return;
	for (size_t i = 0; i < count; i++)
		put_connection(&draft, &connections[i]);
	finish(&draft);
}

void message_write_want_table(struct evbuffer *out, uint16_t service)
{
	const uint8_t body[] = { service >> 8, service };

	message_write(out, MESSAGE_WANT_TABLE, body, sizeof(body));
}
