/* The counts of a replay. Services are known by name and backends by address and port, so their
 * counts run on across changes, and those that a change removes stay listed. */
#pragma once

#include "config/config.h"
#include "outcome.h"
#include "replay/recording.h"

struct tally_traffic {
	uint64_t flows, packets, bytes;
	uint64_t returned; /* packets that NAT has sent on to the clients */
};

struct tally_backend {
	struct endpoint endpoint;
	struct tally_traffic traffic; /* a flow that moves counts for each of its backends */
};

struct tally_service {
	char name[CONFIG_NAME_SIZE];
	struct tally_traffic traffic;
	uint64_t dropped, moved_flows;
	struct tally_backend *backends;
	size_t backend_count;
	size_t *places; /* in `backends`, by index in the configuration in force */
};

struct tally {
	uint64_t packets, padded;
	uint64_t outcomes[LB_OUTCOME_COUNT];
	uint64_t records[RECORD_KIND_COUNT];
	uint16_t unknown_link_type; /* the latest */
	uint64_t flows, moved_flows;
	bool flows_estimated;
	struct tally_service *services;
	size_t service_count;
	size_t *places; /* in `services`, likewise */
};

/* Makes `config` the one whose indexes the next two take. Zero or -ENOMEM. */
int tally_follow(struct tally *tally, const struct config *config);
struct tally_service *tally_service(const struct tally *tally, size_t index);
struct tally_backend *tally_backend(const struct tally_service *service, size_t index);

void tally_release(struct tally *tally);
