/* What the files of this folder share. Times are those of clock_now_ms(). */
#pragma once

#include <event2/listener.h>

#include "lib/item_set.h"
#include "sync/channel.h"
#include "sync/ledger.h"
#include "sync/sync.h"
#include "sync/watches.h"

enum {
	TICKS_IN_A_SECOND = 1000 / CHANNEL_TICK_MS,
	MAX_CALLERS = 4, /* connections from one peer's address that have not shown the key yet */
	PROBLEM_SIZE = 256,
};

/* One of our services, as we describe it. */
struct own_service {
	char name[CONFIG_NAME_SIZE];
	uint64_t entry_digest; /* of its entry in the directory */
	uint64_t table_version, table_digest;
	bool has_table_digest;
	uint64_t packets;
	bool used, busy;
	int64_t first_used, last_used;
	int64_t timers[MESSAGE_TIMERS]; /* when each running cohort began, as last told; else 0 */
	uint32_t serial;                /* rises whenever peers need a new summary */
};

/* One of a peer's services. */
struct peer_service {
	struct message_service head;
	struct message_member *members;
	struct message_member **sorted; /* by endpoint */

	uint64_t generation; /* of our configuration, for which the next two hold */
	int own;             /* our service, or -1 */
	uint16_t *backends;  /* ours for each member, or RING_NOBODY */
	bool missed_records; /* some named what we lacked */

	struct message_summary summary;
	int64_t summary_time; /* 0: there is none yet */
	struct comparison {
		enum watch_role role;
		uint64_t ours, theirs;
	} compared; /* what `held` was worked out for */
	bool asked;
	uint32_t held; /* a bit for each of our cohorts that must not settle */
};

/* A walk through the flow table and NAT's. */
struct scan {
	struct flow_cursor flows;
	struct nat_cursor connections;
	size_t single_left; /* how many more UDP flows of a single exchange it may take */
	bool only_single;
};

/* Our connection to a peer, which carries our state. */
struct sender {
	struct channel *channel;
	bool open;
	json_t *changes; /* keys of the ledger that are still to send */
	struct told {
		uint64_t entry_digest;
		uint32_t serial;
		bool table_wanted;
	} * told;            /* by service */
	uint64_t generation; /* of the directory that it has */
	bool tables_wait;    /* for room in the backlog */
	bool behind;         /* it lacks records, and has not been told so */
	bool streaming;      /* it gets the news */
	bool scanning, scan_again, caught_up;
	struct scan scan;
	int64_t ping_time; /* of the one that is unanswered, or 0 */
	uint32_t lag_ms;
};

/* A peer's connection to us, which carries its state. */
struct receiver {
	struct channel *channel;
	bool has_directory;
	struct message_directory directory;
	struct peer_service **services; /* CONFIG_MAX_SERVICES of them */
	size_t member_count;
	bool needs_records, caught_up, ready;
};

struct peer {
	struct sync *sync;
	struct address address;
	struct sender out;
	struct receiver in;
	struct caller {
		struct peer *peer;
		struct channel *channel;
	} callers[MAX_CALLERS];
	size_t calls;
	bool refuses; /* its host answered our last call, but no daemon with our key did */
	bool was_connected;
	unsigned dial_in; /* ticks */
	char dial_problem[PROBLEM_SIZE], call_problem[PROBLEM_SIZE];
	uint64_t counts[SYNC_COUNT_COUNT];
};

struct sync {
	struct sync_host host;
	struct event *tick, *work, *news;
	uint64_t ticks, next_complaint; /* about a stranger */

	struct address addresses[CONFIG_MAX_PEERS]; /* sorted, with ours */
	size_t address_count;                       /* 0: off */
	uint16_t port;
	struct tls *tls;
	struct address self;
	struct evconnlistener *listener;
	char problem[PROBLEM_SIZE]; /* why there is none */
	struct peer peers[CONFIG_MAX_PEERS];
	size_t peer_count;

	const struct config *config;
	uint64_t generation; /* rises when the directory changes */
	uint64_t digests[SYNC_DIFFERENCE_COUNT];
	struct own_service *services;
	size_t service_count, next_polled;

	struct single_exchanges {
		struct scan scan;
		bool scanning;
		uint64_t tables; /* a digest of those for which it was started */
		int64_t started;
	} single;

	struct ledger *ledger;
	json_t *edits; /* from peers, and not in force yet */
	struct item_set guests;
	bool review_due, reconcile_due, refresh_due, unsaved;
	bool warm; /* the data plane was forwarding before this daemon */
	bool catching_up;
	bool has_caught_up;         /* or has had traffic, and so will not wait again */
	uint64_t catching_up_since; /* a tick */
};

#define FOR_EACH_PEER(peer, sync)                                                                  \
	for (struct peer * (peer) = (sync)->peers; (peer) < (sync)->peers + (sync)->peer_count;    \
	     (peer)++)

/* sync.c */

/* Has the loop do what is due, after it has polled once more. */
void sync_wake(struct sync *sync);
/* Puts in force what peers have asked for, so that their next messages find it. */
void sync_flush(struct sync *sync);

/* peers.c: the listener and the connections. */

/* Listens at the one of these addresses that is this host's. */
int peers_listen(struct sync *sync, const struct address *addresses, size_t count, uint16_t port,
		 struct error *err);
void peers_start(struct sync *sync);
/* Leaves the listener. */
void peers_stop(struct sync *sync);
void peers_tick(struct sync *sync);
bool peer_is_connected(const struct peer *peer);

/* host_addresses.c */

/* The one of these addresses that the host has. */
int host_find_self(const struct address *addresses, size_t count, struct address *self,
		   struct error *err);
/* Whether the host has an address of one of the services. */
bool host_holds_service(const struct config *config);

/* readiness.c: whether this balancer is still catching up. */
void readiness_start(struct sync *sync, const struct config *file);
void readiness_review(struct sync *sync);

/* sender.c */
bool sender_start(struct peer *peer);
void sender_stop(struct peer *peer);
bool sender_take(struct peer *peer, enum message_type type, struct message *body);
/* Sends what is due, as far as the peer takes it. */
void sender_work(struct peer *peer, bool tables_are_digested);
void sender_update_directory(struct peer *peer);
void sender_ping(struct peer *peer);

/* receiver.c */
bool receiver_start(struct peer *peer);
void receiver_stop(struct peer *peer);
bool receiver_take(struct peer *peer, enum message_type type, struct message *body);
void receiver_work(struct peer *peer);

/* own_services.c */
void own_services_follow(struct sync *sync);
/* Describes a service. The members are the caller's to free; NULL without memory. */
struct message_member *own_service_entry(const struct sync *sync, size_t service,
					 struct message_service *out);
/* Digests some of the tables that have changed. True when none is left. */
bool own_services_digest(struct sync *sync);
/* Looks at the counters and timers of some. */
void own_services_poll(struct sync *sync);
void own_service_summary(const struct sync *sync, size_t service, struct message_summary *out);

/* file_digests.c */
void file_digests(const struct config *file, uint64_t digests[SYNC_DIFFERENCE_COUNT]);

/* peer_services.c */
bool peer_service_read(struct peer *peer, struct message *body);
/* Forgets those from this index on. */
void peer_services_cut(struct peer *peer, size_t count);
/* Its index in `config`, or -1. */
int peer_service_find(const struct peer_service *service, const struct config *config);
/* Sets `backends` for each of its members: the index in `own`, or RING_NOBODY. */
void peer_service_match(const struct peer_service *service, const struct config_service *own,
			uint16_t *backends);
/* The peer's service, with `own` and `backends` up to date; NULL if it has none of this index. */
struct peer_service *peer_service_at(struct peer *peer, size_t index);

/* guests.c */
void guests_amend(struct sync *sync, struct config *desired);
/* Takes note of the guests in force and who lists them, and asks for a change if one is due. */
void guests_review(struct sync *sync);
enum member_role guests_role(const struct sync *sync, const struct config_service *service,
			     const struct config_backend *backend);
json_t *guests_save(const struct sync *sync);
void guests_restore(struct sync *sync, const json_t *saved);

/* compare.c: which tables to ask for, and what to do with them. */
void compare_tables(struct sync *sync);
bool compare_take_table(struct peer *peer, struct message *body);
/* Keeps watches from settling before they may. */
void compare_hold_watches(struct sync *sync);

/* records.c */
void records_start_scan(struct peer *peer);
/* True when all have been sent. */
bool records_scan(struct peer *peer);
void records_review_single(struct sync *sync);
/* True if there is more news. */
bool records_send_news(struct sync *sync);
bool records_take_flows(struct peer *peer, struct message *body);
bool records_take_connections(struct peer *peer, struct message *body);

/* runtime.c: the ledger's traffic, and the file that holds it and the guests. */
void runtime_start(struct sync *sync);
/* Also removes the file. */
void runtime_forget(struct sync *sync);
void runtime_observe(struct sync *sync);
void runtime_send(struct peer *peer);
bool runtime_take(struct peer *peer, struct message *body);
void runtime_apply_edits(struct sync *sync);
void runtime_tick(struct sync *sync);
void runtime_save(struct sync *sync);
