/* The data plane is the balancer's XDP program and its maps, seen from user space. A caller never
 * edits it. It describes the whole state that it wants, and dataplane_apply() makes the kernel
 * match: the daemon, `replay`, the tests and the benchmarks all work this way.
 *
 * Everything that packets are forwarded by lies in one block of shared memory, the arena. A change
 * is written into its free space and then published with one store, so a packet sees the old state
 * or the new, and a process that is killed leaves one of the two. A change that needs other maps,
 * or code that was left out, loads the program again and swaps it on each link, which is atomic
 * too. The arena also holds all that a later daemon needs to go on where this one stopped.
 *
 * Services and backends are known by their index in the configuration last applied. */
#pragma once

#include "config/config.h"
#include "dataplane/next_hop.h"
#include "dataplane/service_ring.h"
#include "outcome.h"

struct dataplane;

struct dataplane_options {
	/* Adopt what is pinned here, and pin what is made. NULL: a private data plane. */
	const char *pin_dir;
	/* Time stands still but for dataplane_set_time(). */
	bool manual_clock;
	/* The caller sends what dataplane_take_pieces() gives. Else such packets are dropped. */
	bool sends_pieces;
};

/* Loads nothing until the first dataplane_apply(). */
int dataplane_open(const struct dataplane_options *options, struct dataplane **out,
		   struct error *err);
/* What is pinned keeps forwarding. */
void dataplane_close(struct dataplane *dp);

/* True once something has been adopted or applied. */
bool dataplane_has_state(const struct dataplane *dp);
/* Removes the pinned maps. A link that is left keeps forwarding by them. */
void dataplane_unpin(const char *pin_dir);
/* Pins again what has been removed, the folder too, but not the links. Returns 1 if it had to, else
 * 0 or a negative errno. It is cheap enough to call each second. */
int dataplane_restore_pins(struct dataplane *dp, struct error *err);

/* Fails if the tables of this configuration would not fit. Needs no privilege. */
int dataplane_check(const struct config *config, struct error *err);

enum backend_health {
	HEALTH_UP,
	HEALTH_DOWN,
	HEALTH_UNKNOWN, /* no verdict yet: a known backend stays as it is, a new one is down */
};

/* What becomes of the open flows of a backend that is down. It gets no new ones either way. */
enum open_flows {
	OPEN_FLOWS_MOVE,
	OPEN_FLOWS_KEEP_TCP,
	OPEN_FLOWS_KEEP_ALL
};

struct backend_condition {
	enum backend_health health;
	struct next_hop hop;
	enum open_flows open_flows;
};

struct dataplane_desired {
	const struct config *config;
	/* Optional. Gets `out` as for a healthy backend with a made-up next hop, to correct. */
	void (*describe)(void *context, size_t service, size_t backend,
			 struct backend_condition *out);
	/* Optional. Called between services; it may read reports, which show the state before. */
	void (*serve_queries)(void *context);
	void *context;
	/* A past membership: second chance remembers its owners, but leaving it starts no watch. */
	bool history;
	/* The MACs that are ours, by device. Frames for others are passed. A device with none
	 * listed takes any. */
	const struct ingress_mac *macs;
	size_t mac_count;
};

/* Makes the data plane match, in one atomic step, rebuilding only the tables that differ. Borrows
 * `desired` for the call. On failure the previous state keeps forwarding. */
int dataplane_apply(struct dataplane *dp, const struct dataplane_desired *desired,
		    struct error *err);

/* Ages watches and flow records. Call it about every DATAPLANE_TICK_MS of the data plane's clock;
 * a longer gap needs only one call. True when time has made another dataplane_apply() due, as it
 * does during a slow start. */
enum {
	DATAPLANE_TICK_MS = 100
};
bool dataplane_tick(struct dataplane *dp);
/* Does at once all that ticks spread out, and brings the counts of flows up to date. */
void dataplane_sweep(struct dataplane *dp);

/* Nanoseconds from any origin. The clock never goes back: an earlier time is ignored. */
void dataplane_set_time(struct dataplane *dp, uint64_t nanoseconds);

/* Changes when an apply has to resize a map, or to switch a feature on or off. */
int dataplane_program_fd(const struct dataplane *dp);

/* Packets that are too big, and whose senders cannot be asked for smaller ones. */

/* False if the frame could not be sent. */
typedef bool piece_sender(void *context, uint32_t ifindex, const uint8_t *frame, size_t size);

/* Readable while such packets wait; negative before the first apply, and the same ever after. */
int dataplane_pieces_fd(const struct dataplane *dp);
/* Cuts up to `most` of them into fragments, and returns how many it has taken. */
size_t dataplane_take_pieces(struct dataplane *dp, size_t most, piece_sender *send, void *context);

/* Counts packets that were forwarded and then lost on their way out of this host. */
void dataplane_count_failed_sends(struct dataplane *dp, uint64_t packets);

/* Running frames through the program, sending nothing. */

enum {
	DATAPLANE_MAX_FRAME = 66000,
	DATAPLANE_MAX_GROWTH = 256
};

/* A packet's fate. The rest is set as far as the program got; -1 and family 0 mean "none". */
struct dataplane_verdict {
	enum lb_outcome outcome;
	enum lb_choice choice;
	int service, backend, owner;
	int64_t slot;
	uint8_t protocol; /* with what follows, the flow; of an ICMP error, the one it is about */
	struct address client, destination;
	uint16_t client_port, destination_port;
	bool is_reply; /* NAT: it comes from the backend, though the flow is given as the client's
			*/
	uint8_t rule;  /* which of the guards' rules has dropped it */
	uint8_t rule_length; /* that of its prefix */
	bool in_pieces; /* it is forwarded by way of dataplane_take_pieces(), so its action is a
			   drop */
	/* The flow as the backend sees it under NAT. */
	struct endpoint translated_client, translated_destination;
};

struct dataplane_run {
	const void *frame;
	size_t size;
	void *out; /* optional; room for size + DATAPLANE_MAX_GROWTH */
	size_t out_size;
	uint32_t action;     /* XDP_PASS, XDP_TX, ... */
	size_t first_buffer; /* if not 0, only so many bytes lie in it; needs Linux 6.18 */
};

/* With `verdict` the packet is traced, and takes the general path even if it is plain. */
int dataplane_run(struct dataplane *dp, struct dataplane_run *run,
		  struct dataplane_verdict *verdict, struct error *err);

/* Reports. */

enum backend_state {
	BACKEND_UP,
	BACKEND_DOWN,
	BACKEND_DRAINING
};

struct dataplane_totals {
	uint64_t outcomes[LB_OUTCOME_COUNT];
	uint64_t flow_table_full; /* packets whose flow could not be recorded */
	uint64_t flows;           /* live records at the last sweep */
	uint64_t max_flows;
	uint64_t sweeps;
	uint64_t table_builds;
	double table_build_seconds; /* summed */
	uint64_t map_bytes;
};

struct service_report {
	uint64_t packets, bytes; /* forwarded, also to backends since removed */
	uint64_t dropped;
	uint64_t opened, returned_packets, returned_bytes; /* of its present backends */
	uint32_t watched_slots;
};

struct backend_report {
	enum backend_state state;
	bool healthy; /* a draining backend may be either */
	uint32_t slots;
	uint32_t flows;                            /* open ones on record, at the last sweep */
	uint64_t packets, bytes;                   /* of the clients' IP packets */
	uint64_t opened;                           /* SYNs, and UDP flows that were not on record */
	uint64_t returned_packets, returned_bytes; /* its replies, under NAT */
};

void dataplane_totals(const struct dataplane *dp, struct dataplane_totals *out);
void dataplane_service_report(const struct dataplane *dp, size_t service,
			      struct service_report *out);
void dataplane_backend_report(const struct dataplane *dp, size_t service, size_t backend,
			      struct backend_report *out);
/* dataplane_totals.flow_table_full as of the last tick, at no cost. */
uint64_t dataplane_flow_table_full(const struct dataplane *dp);
/* Each slot's owner, as a backend's index or RING_NOBODY. */
void dataplane_table(const struct dataplane *dp, size_t service, uint16_t *table);
const char *dataplane_digest(struct dataplane *dp, const struct config *config, size_t service);

/* "no_backend", "forwarded", ...; NULL for an unused value. */
const char *dataplane_outcome_name(enum lb_outcome outcome);
const char *dataplane_choice_name(enum lb_choice choice);
const char *dataplane_state_name(enum backend_state state);
