/* Runs records through a private data plane, on the recording's clock, and counts what becomes of
 * them. Nothing is attached, pinned or sent. */
#pragma once

#include "replay/pcap_writer.h"
#include "replay/tally.h"

enum {
	REPLAY_MAX_CHANGES = UINT16_MAX
};

struct replay_change {
	uint64_t before; /* the packet, from 1 */
	const char *path;
	struct config *config;

	/* Results. A flow is moved by the last change before the packet that goes elsewhere. */
	bool applied;
	uint64_t open_flows; /* those with packets on both sides of the change */
	uint64_t moved_flows;
};

struct replay_plan {
	struct config *config;
	struct replay_change *changes; /* in the order of their packets */
	size_t change_count;
};

struct replay;

/* Borrows `plan` and writes the changes' results there. Binds the caller to one CPU, because the
 * limit on ICMP errors is kept by CPU and a replay must give the same result each time. */
int replay_open(const struct replay_plan *plan, struct replay **out, struct error *err);
void replay_close(struct replay *replay);

/* The frames that would leave go to `writer`, which may be NULL. */
int replay_record(struct replay *replay, const struct record *record, struct pcap_writer *writer,
		  struct error *err);

const struct tally *replay_tally(const struct replay *replay);
