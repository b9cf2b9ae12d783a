/* The flow table's records as addresses and ages, for `flows`, `lookup --running` and the peers of
 * a pair. Services and backends are indexes in the configuration last applied, which every call
 * that needs addresses is given. NAT keeps a table of its own, and lists it in the same shape. */
#pragma once

#include "dataplane/dataplane.h"

enum flow_kind {
	FLOW_CONNECTION, /* a TCP connection or a UDP flow */
	FLOW_CLIENT,     /* `persistence`: a client's address or prefix */
};

enum flow_stage {
	FLOW_OPENING, /* only a SYN has come */
	FLOW_OPEN,
	FLOW_CLOSING, /* the client has sent a FIN */
	FLOW_CLOSED,  /* or a RST */
};

struct flow_record {
	enum flow_kind kind;
	enum flow_stage stage;
	uint16_t service, backend;
	/* Since its last packet, or up to 1/32 of the timeout more. A peer's record is dated ahead,
	 * so its age may be negative. */
	int32_t age_ms;
	/* A record from layout 1 has family 0 in both until its next packet. Of a FLOW_CLIENT there
	 * is only `client`, with the bits past its prefix cleared. */
	struct address client, destination;
	uint16_t client_port, destination_port;
	uint8_t protocol; /* IPPROTO_TCP or IPPROTO_UDP */
	bool probation;   /* seen once, and nothing depends on it yet: not for peers */
	bool remote;      /* a peer told of it, and no packet has changed it since */
};

/* "opening", "open", "closing" or "closed". */
const char *flow_stage_name(enum flow_stage stage);

/* Listing. A cursor starts zeroed, holds no resources, and outlasts any apply. A record that lives
 * through the whole scan comes once, or again if `max_flows` changes meanwhile. */
struct flow_cursor {
	uint64_t place;
	uint32_t table;
	bool done;
};

/* Gives up to `room` live records, in a few milliseconds at most. It may give none and not be done.
 */
size_t flow_records_scan(struct dataplane *dp, const struct config *config,
			 struct flow_cursor *cursor, struct flow_record *out, size_t room);

/* For this long every flow of the service that sends is put on record, so that a scan at the end
 * lists it. Such records give way to any other. `backend` is the only one wanted, or -1. Calls may
 * overlap. Like a change that is due, it takes effect with the next dataplane_apply(). */
void flow_records_observe(struct dataplane *dp, size_t service, int backend, uint32_t milliseconds);

/* Looking up one client. */

struct flow_query {
	size_t service;
	struct address client;
	uint16_t client_port;
	uint8_t protocol; /* 0: either */
};

struct flow_answer {
	/* LB_CHOICE_RECORD, _BASE (a watch is running), _OWNER, or _NEW for a persistent client. */
	enum lb_choice choice;
	int backend;     /* for a packet of a flow that is already open; -1: none */
	int new_backend; /* for a new flow; -1: none */
	uint32_t slot;
	bool has_flow, has_client;
	struct flow_record flow, client;
};

/* Tries each of the service's addresses and ports, and changes nothing. */
void flow_records_lookup(struct dataplane *dp, const struct config *config,
			 const struct flow_query *query, struct flow_answer *out);

/* Sharing with peers. */

/* A peer hears of a busy flow again after this part of its timeout, and should date its copy ahead
 * by as much. */
enum {
	FLOW_NEWS_PARTS = 8
};

/* While it is on, the program marks a record as news when it leaves probation, changes its backend
 * or its stage, and FLOW_NEWS_PARTS times in a timeout. The marks are bits, so none is ever lost
 * and they take no more memory. Call it after an apply. */
void flow_records_share(struct dataplane *dp, bool on);

/* Takes up to `room` of the marked records, as they are now. With none it costs a microsecond. */
size_t flow_records_news(struct dataplane *dp, const struct config *config, struct flow_record *out,
			 size_t room);

/* Stores a peer's records, and makes packets look for them. Where ours names the same backend, the
 * later time and stage hold. Ours gives way to another backend only if theirs is not `remote`, and
 * ours is older, `remote`, on probation or dead. Returns how many found no room. */
size_t flow_records_import(struct dataplane *dp, const struct config *config,
			   const struct flow_record *records, size_t count);
