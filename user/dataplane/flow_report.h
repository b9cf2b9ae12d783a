/* What the flow table says about overload, drains and watches. */
#pragma once

#include "dataplane/dataplane.h"

/* Counts since the maps were made. */
struct flow_pressure {
	/* dataplane_totals.flow_table_full: a flow found no room for its record, or lost it. That
	 * takes in those of the next two that were not SYNs or closing. */
	uint64_t full;
	uint64_t displaced; /* records on probation or closing that gave way to new ones */
	uint64_t shed;   /* first packets left unrecorded, since too many came for a full table */
	bool overloaded; /* one of the three has risen in the last ten seconds */
};

void flow_pressure(const struct dataplane *dp, struct flow_pressure *out);

/* As of the last sweep. Over all backends, `open` + `closing` + `clients` is
 * dataplane_totals.flows, and `open` is backend_report.flows. */
struct flow_counts {
	uint64_t open, closing;
	uint64_t clients; /* of `persistence` */
};

void flow_counts(const struct dataplane *dp, struct flow_counts *out);

/* Why a connection to a backend may still be open. The first that applies is given. */
enum drain_wait {
	DRAIN_TAKES_FLOWS, /* it owns slots */
	DRAIN_COUNTING, /* no sweep has ended since the last change; one does in a second or two */
	DRAIN_OPEN_FLOWS, /* `flows` are on record */
	DRAIN_CLIENTS,    /* `clients` are persistent, and may connect again */
	DRAIN_WATCH,      /* a silent connection is not on record until the watch settles */
	DRAIN_UNRECORDED, /* its flows leave no records (QUIC ids), and it had a packet lately */
	DRAIN_EMPTY,      /* none can be open */
};

struct drain_outlook {
	enum drain_wait wait;
	uint32_t flows, clients;
	/* Until it is DRAIN_EMPTY, if no further packet comes. Each packet may put that off. */
	uint64_t left_ms;
};

void flow_drain_outlook(const struct dataplane *dp, size_t service, size_t backend,
			struct drain_outlook *out);

/* Until the service's last running watch settles; 0 if none runs. */
uint64_t flow_watch_left_ms(const struct dataplane *dp, size_t service);
