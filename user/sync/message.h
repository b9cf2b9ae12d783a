/* What peers say to each other, and its bytes.
 *
 * A message is a 32-bit length, a type byte and that many bytes of body. Numbers are big-endian,
 * and times are ages in milliseconds. An address is a byte, 4 or 6, and its 4 or 16 bytes. The
 * first message each way is a hello, which carries the version. Within a version, a reader skips
 * types that it does not know, so that a later release can add some.
 *
 * Services and backends are named by their place in the directory that the sender has given
 * earlier on the same connection. The readers trust nothing, and allocate nothing. */
#pragma once

#include <event2/buffer.h>

#include "dataplane/flow_records.h"
#include "dataplane/nat/nat.h"
#include "dataplane/watch_state.h"
#include "sync/sync.h"

enum {
	MESSAGE_VERSION = 1,
	MESSAGE_HEAD_SIZE = 5,
	MESSAGE_MAX_SIZE = 5 * CONFIG_MAX_TABLE_SIZE + 1024, /* of a body: the largest table */
	MESSAGE_MAX_RECORDS = 1024,
	MESSAGE_TIMERS = 4,
	MESSAGE_NOBODY = 0xffff,
};

#define MESSAGE_NEVER UINT32_MAX /* as an age */

enum message_type {
	MESSAGE_HELLO = 1,
	/* From the side that has connected, which tells its state. */
	MESSAGE_SERVICE,   /* one entry of the directory */
	MESSAGE_DIRECTORY, /* ends a series of those */
	MESSAGE_CHANGES,   /* runtime changes, as JSON; see ledger.h */
	MESSAGE_SUMMARY,
	MESSAGE_TABLE,
	MESSAGE_FLOWS,       /* flow and persistence records */
	MESSAGE_CONNECTIONS, /* NAT's records */
	MESSAGE_BEHIND,      /* records have been left out: ask for all */
	MESSAGE_CAUGHT_UP,   /* all records have been sent; the answer is the same */
	MESSAGE_PING,        /* a byte: whether it is ready for traffic. The answer has none */
	/* From the side that listens. */
	MESSAGE_WANT_TABLE,
	MESSAGE_WANT_RECORDS,
};

/* A body that is being read. Reading past its end gives zeroes, and sets `bad`. */
struct message {
	const uint8_t *at, *end;
	bool bad;
};

struct message_hello {
	uint16_t version;
	struct address from, to;
};

enum member_role {
	MEMBER_OWN,
	MEMBER_GUEST,  /* the sender has it only because a connected peer does */
	MEMBER_ORPHAN, /* a guest that is still in use, though its peer is gone */
};

struct message_member {
	struct endpoint endpoint;
	uint8_t role;
	bool has_mac;
	uint8_t mac[6];
	uint8_t quic_id_size, quic_id[CONFIG_QUIC_ID_SIZE];
};

/* `member_count` members follow it. */
struct message_service {
	uint16_t index, member_count;
	char name[CONFIG_NAME_SIZE];
	struct endpoint listener; /* its first address and port, which find it after a renaming */
	uint8_t protocol;
};

struct message_directory {
	uint16_t service_count;
	uint64_t digests[SYNC_DIFFERENCE_COUNT];
};

/* How a service is used, and a digest of its table and watches. */
struct message_summary {
	uint16_t service;
	uint64_t digest;
	uint32_t quiet_ms; /* since its last packet; 0 while it is busy */
	uint32_t used_ms;  /* since its first */
	uint32_t ages_ms[MESSAGE_TIMERS];
};

/* The arrays point into the body; message_u16_at() reads the first two. */
struct message_table {
	uint16_t service;
	struct lb_geometry geometry, base_geometry;
	const uint8_t *owners, *bases, *cohorts;
};

/* In a flow record's first byte, above its stage. */
enum {
	MESSAGE_FLOW_STAGE = 3,
	MESSAGE_FLOW_CLIENT = 4,
	MESSAGE_FLOW_PROBATION = 8,
	MESSAGE_FLOW_REMOTE = 16,
};
_Static_assert(FLOW_OPEN == 1 && FLOW_CLOSING == 2 && FLOW_CLOSED == 3, "peers exchange these");

/* Writing. After a failure to allocate nothing more is written, so the connection times out. */

void message_write(struct evbuffer *out, enum message_type type, const void *body, size_t size);
void message_write_hello(struct evbuffer *out, const struct message_hello *hello);
void message_write_service(struct evbuffer *out, const struct message_service *service,
			   const struct message_member *members);
void message_write_directory(struct evbuffer *out, const struct message_directory *directory);
void message_write_summary(struct evbuffer *out, const struct message_summary *summary);
void message_write_table(struct evbuffer *out, uint16_t service, const struct watch_state *state);
/* Both take records of either family, and none of family 0. */
void message_write_flows(struct evbuffer *out, const struct flow_record *records, size_t count);
void message_write_connections(struct evbuffer *out, const struct nat_connection *connections,
			       size_t count);
void message_write_want_table(struct evbuffer *out, uint16_t service);

/* Reading. Each returns false for a body that is malformed or out of range. */

/* Gives the size of the body that follows these MESSAGE_HEAD_SIZE bytes. */
uint32_t message_read_head(const uint8_t *head, uint8_t *type);
bool message_read_hello(struct message *body, struct message_hello *out);
bool message_read_service(struct message *body, struct message_service *out);
bool message_read_member(struct message *body, struct message_member *out);
bool message_read_directory(struct message *body, struct message_directory *out);
bool message_read_summary(struct message *body, struct message_summary *out);
bool message_read_table(struct message *body, struct message_table *out);
/* Both return how many the body has, or 0 if it is malformed. */
size_t message_read_flows(struct message *body, struct flow_record out[MESSAGE_MAX_RECORDS]);
size_t message_read_connections(struct message *body,
				struct nat_connection out[MESSAGE_MAX_RECORDS]);
bool message_read_want_table(struct message *body, uint16_t *service);

static inline uint16_t message_u16_at(const uint8_t *array, size_t index)
{
	return array[2 * index] << 8 | array[2 * index + 1];
}
