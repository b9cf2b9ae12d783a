/* Bytes to messages. message_write.c mirrors it. */
#include <netinet/in.h>
#include <string.h>

#include "sync/message.h"

static bool require(struct message *body, bool condition)
{
	body->bad |= !condition;
	return !body->bad;
}

/* NULL past the end. */
static const uint8_t *take(struct message *body, size_t size)
{
	if (!require(body, size <= (size_t)(body->end - body->at)))
		return NULL;
	body->at += size;
	return body->at - size;
}

static uint64_t get(struct message *body, size_t size)
{
	const uint8_t *bytes = take(body, size);
	uint64_t number = 0;

	for (size_t i = 0; bytes && i < size; i++)
		number = number << 8 | bytes[i];
	return number;
}

/* A number that has to be below `limit`; 0 if it is not. */
static uint32_t get_below(struct message *body, size_t size, uint32_t limit)
{
	uint64_t number = get(body, size);

	return require(body, number < limit) ? number : 0;
}

static void get_bytes(struct message *body, void *out, size_t size)
{
	const uint8_t *bytes = take(body, size);

	if (bytes)
		memcpy(out, bytes, size);
}

/* `out` has to be zeroed. */
static void get_text(struct message *body, char *out, size_t room)
{
	size_t length = get_below(body, 1, room);

	get_bytes(body, out, length);
	require(body, strlen(out) == length);
}

static void get_address(struct message *body, struct address *out)
{
	uint8_t version = get(body, 1);

	require(body, version == 4 || version == 6);
	out->family = version == 6 ? AF_INET6 : AF_INET;
	get_bytes(body, out->bytes, version == 6 ? 16 : 4);
}

static void get_endpoint(struct message *body, struct address *address, uint16_t *port)
{
	get_address(body, address);
	*port = get(body, 2);
}

static bool is_whole(struct message *body)
{
	return require(body, body->at == body->end);
}

uint32_t message_read_head(const uint8_t *head, uint8_t *type)
{
	struct message bytes = { .at = head, .end = head + MESSAGE_HEAD_SIZE };

	*type = head[MESSAGE_HEAD_SIZE - 1];
	return get(&bytes, 4);
}

/* Of another version's hello, only the version is known to be there. */
bool message_read_hello(struct message *body, struct message_hello *out)
{
	*out = (struct message_hello){ .version = get(body, 2) };
	if (out->version != MESSAGE_VERSION)
		return !body->bad;
	get_address(body, &out->from);
	get_address(body, &out->to);
	return is_whole(body);
}

bool message_read_service(struct message *body, struct message_service *out)
{
	memset(out, 0, sizeof(*out));
	out->index = get_below(body, 2, CONFIG_MAX_SERVICES);
	out->member_count = get_below(body, 2, CONFIG_MAX_BACKENDS + 1);
	get_text(body, out->name, sizeof(out->name));
	get_endpoint(body, &out->listener.address, &out->listener.port);
	out->protocol = get_below(body, 1, PROTOCOL_COUNT);
	return !body->bad;
}

bool message_read_member(struct message *body, struct message_member *out)
{
	memset(out, 0, sizeof(*out));
	get_endpoint(body, &out->endpoint.address, &out->endpoint.port);
	out->role = get_below(body, 1, MEMBER_ORPHAN + 1);
	out->has_mac = get_below(body, 1, 2);
	get_bytes(body, out->mac, out->has_mac ? sizeof(out->mac) : 0);
	out->quic_id_size = get_below(body, 1, sizeof(out->quic_id) + 1);
	get_bytes(body, out->quic_id, out->quic_id_size);
	return !body->bad;
}

bool message_read_directory(struct message *body, struct message_directory *out)
{
	out->service_count = get_below(body, 2, CONFIG_MAX_SERVICES + 1);
	for (size_t i = 0; i < SYNC_DIFFERENCE_COUNT; i++)
		out->digests[i] = get(body, 8);
	return is_whole(body);
}

bool message_read_summary(struct message *body, struct message_summary *out)
{
	out->service = get_below(body, 2, CONFIG_MAX_SERVICES);
	out->digest = get(body, 8);
	out->quiet_ms = get(body, 4);
	out->used_ms = get(body, 4);
	for (size_t i = 0; i < MESSAGE_TIMERS; i++)
		out->ages_ms[i] = get(body, 4);
	return is_whole(body);
}

static void get_geometry(struct message *body, struct lb_geometry *out)
{
	out->reserved = 0;
	out->key.word[0] = get(body, 8);
	out->key.word[1] = get(body, 8);
	out->size = get_below(body, 4, CONFIG_MAX_TABLE_SIZE + 1);
	out->port_mask = get(body, 2);
	require(body, out->size && (!out->port_mask || out->port_mask == UINT16_MAX));
}

bool message_read_table(struct message *body, struct message_table *out)
{
	out->service = get_below(body, 2, CONFIG_MAX_SERVICES);
	get_geometry(body, &out->geometry);
	get_geometry(body, &out->base_geometry);
	out->owners = take(body, 2 * (size_t)out->geometry.size);
	out->bases = take(body, 2 * (size_t)out->base_geometry.size);
	out->cohorts = take(body, out->base_geometry.size);
	for (size_t slot = 0; !body->bad && slot < out->base_geometry.size; slot++)
		require(body, out->cohorts[slot] < MESSAGE_TIMERS);
	return is_whole(body);
}

static int32_t get_age(struct message *body)
{
	int32_t age = (int32_t)get(body, 4);

	require(body, age >= -CONFIG_MAX_IDLE_TIMEOUT);
	return age;
}

static uint8_t get_protocol(struct message *body)
{
	uint8_t protocol = get(body, 1);

	require(body, protocol == IPPROTO_TCP || protocol == IPPROTO_UDP);
	return protocol;
}

static bool get_flow(struct message *body, struct flow_record *out)
{
	uint8_t flags = get_below(body, 1, 2 * MESSAGE_FLOW_REMOTE);

	*out = (struct flow_record){
		.kind = flags & MESSAGE_FLOW_CLIENT ? FLOW_CLIENT : FLOW_CONNECTION,
		.stage = flags & MESSAGE_FLOW_STAGE,
		.probation = flags & MESSAGE_FLOW_PROBATION,
		.remote = flags & MESSAGE_FLOW_REMOTE,
	};
	out->service = get_below(body, 2, CONFIG_MAX_SERVICES);
	out->backend = get_below(body, 2, CONFIG_MAX_BACKENDS);
	out->age_ms = get_age(body);
	get_address(body, &out->client);
	if (out->kind == FLOW_CLIENT)
		return !body->bad;
	out->client_port = get(body, 2);
	get_endpoint(body, &out->destination, &out->destination_port);
	out->protocol = get_protocol(body);
	return require(body, out->destination.family == out->client.family);
}

size_t message_read_flows(struct message *body, struct flow_record out[MESSAGE_MAX_RECORDS])
{
	size_t count = 0;

	while (count < MESSAGE_MAX_RECORDS && body->at < body->end && get_flow(body, &out[count]))
		count++;
	return is_whole(body) ? count : 0;
}

static bool get_connection(struct message *body, struct nat_connection *out)
{
	struct endpoint *ends[] = { &out->client, &out->destination, &out->source, &out->target };
	struct nat_way_back *way = &out->way_back;

	*out = (struct nat_connection){ .progress = get(body, 1) };
	out->service = get_below(body, 2, CONFIG_MAX_SERVICES);
	out->backend = get_below(body, 2, CONFIG_MAX_BACKENDS);
	out->idle_ms = get_age(body);
	for (size_t i = 0; i < sizeof(ends) / sizeof(ends[0]); i++) {
		get_endpoint(body, &ends[i]->address, &ends[i]->port);
		require(body, ends[i]->address.family == out->client.address.family);
	}
	out->protocol = get_protocol(body);
	out->stream_start = get(body, 4);
	get_text(body, way->interface, sizeof(way->interface));
	get_bytes(body, way->mac, sizeof(way->mac));
	way->tags[0] = get(body, 2);
	way->tags[1] = get(body, 2);
	return !body->bad;
}

size_t message_read_connections(struct message *body,
				struct nat_connection out[MESSAGE_MAX_RECORDS])
{
	size_t count = 0;

	while (count < MESSAGE_MAX_RECORDS && body->at < body->end &&
	       get_connection(body, &out[count]))
		count++;
	return is_whole(body) ? count : 0;
}

bool message_read_want_table(struct message *body, uint16_t *service)
{
	*service = get_below(body, 2, CONFIG_MAX_SERVICES);
	return is_whole(body);
}
