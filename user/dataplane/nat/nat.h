/* The connections of nat and fullnat services, as user space sees them.
 *
 * The XDP program makes, follows and replaces the records by itself, so connections need no daemon.
 * User space tells it which addresses and ports to send from, counts what the table holds, moves
 * the records when `max_flows` changes, and copies them to and from peers. Services and backends
 * are known by their index in the configuration last applied. While no service uses NAT there is no
 * table, and every function here finds nothing. */
#pragma once

#include "dataplane/dataplane.h"

/* What a record has seen of its connection. Peers exchange these values. */
enum nat_progress {
	NAT_ANSWERED = 1, /* the backend has replied */
	NAT_OPEN = 2,     /* the handshake is done; UDP: more than one request and one reply */
	NAT_CLIENT_FIN = 4,
	NAT_BACKEND_FIN = 8,
	NAT_RESET = 16,
	NAT_PROXY = 32,      /* the stream starts with a PROXY header, */
	NAT_HEADER_DUE = 64, /* which the backend has not acknowledged yet */
	NAT_REMOTE = 128,    /* imported, and no packet of it has passed here since */
};

/* How replies reach the client: the way by which its last packet came. */
struct nat_way_back {
	char interface[IF_NAMESIZE]; /* where a host has no such interface, replies turn round */
	uint8_t mac[6];              /* of the client, or of its last router */
	uint16_t tags[2];            /* VLAN tags in the table's own form; 0: none */
};

struct nat_connection {
	uint16_t service, backend;
	uint8_t protocol;                    /* IPPROTO_TCP or IPPROTO_UDP */
	uint8_t progress;                    /* enum nat_progress */
	struct endpoint client, destination; /* as the client sees the connection */
	struct endpoint source, target;      /* as the backend does */
	int32_t idle_ms;                     /* negative for a record that was dated ahead */
	uint32_t stream_start;               /* the client's first sequence number after its SYN */
	struct nat_way_back way_back;
};

/* "opening", "open", "closing" or "closed". */
const char *nat_state_name(const struct nat_connection *connection);

/* Starts as zeroes. It stays valid across changes; after one of `max_flows` it starts again. */
struct nat_cursor {
	uint32_t next, table;
	bool done;
};

/* Gives up to `room` live connections whose backend is a member. A call takes about a millisecond
 * at most, and so may give none before the cursor is done. */
size_t nat_scan(struct dataplane *dp, struct nat_cursor *cursor, struct nat_connection *out,
		size_t room);
/* The live connection between these two, if there is one. */
bool nat_lookup(struct dataplane *dp, uint8_t protocol, const struct endpoint *client,
		const struct endpoint *destination, struct nat_connection *out);

/* Reports, as of the last sweep. */

struct nat_backend_report {
	uint32_t open;       /* connections that are not closed, opening ones included */
	uint32_t answered;   /* records of any state that have seen a reply */
	uint32_t unanswered; /* TCP handshakes that have seen none for a second or more */
	/* fullnat: source ports that established connections hold, of all there are towards this
	 * address and port. Services that share a backend share its ports. */
	uint32_t ports_used, ports;
};

void nat_backend_report(const struct dataplane *dp, size_t service, size_t backend,
			struct nat_backend_report *out);
/* The ports towards each backend of a fullnat service, over all its sources; else UINT32_MAX. */
uint32_t nat_service_ports(const struct dataplane *dp, size_t service);
/* A count of packets, such as LB_DROP_NAT_NO_PORT, at less cost than dataplane_totals(). */
uint64_t nat_outcome_count(const struct dataplane *dp, enum lb_outcome outcome);
/* Live records. */
uint64_t nat_flow_count(const struct dataplane *dp);
/* When the pass began that these figures are from, by the data plane's clock; 0: none has ended. */
uint64_t nat_counted_from(const struct dataplane *dp);
/* How many ports of each source address fullnat may use on this host: those from 1024 up that are
 * outside net.ipv4.ip_local_port_range or in ip_local_reserved_ports. Needs no data plane. */
uint32_t nat_ports_of_host(void);

/* Peers. These settings outlast the daemon, and end when a configuration has no `sync`. */

struct nat_sharing {
	uint8_t index, count; /* new connections use only every count-th port, from index on */
	bool note_changes;    /* for nat_changes() */
	bool catching_up;     /* packets with no record are dropped without a reset */
};

void nat_share(struct dataplane *dp, const struct nat_sharing *sharing);

/* Gives up to `room` connections that local packets have changed since they were last given: those
 * that became open, had their PROXY header acknowledged or were closed, and busy ones about ten
 * times in an idle timeout. A change is a bit beside its record, so none is ever lost. Fewer than
 * `room` means that there are no more for now. */
size_t nat_changes(struct dataplane *dp, struct nat_connection *out, size_t room);

/* Adds or updates a peer's connections, and returns how many it took. Of two records of the same
 * connection, the one seen later holds. One that clashes with another connection's record replaces
 * it if that is not established, or is remote, or is the older of two that are not. */
size_t nat_import(struct dataplane *dp, const struct nat_connection *connections, size_t count);
