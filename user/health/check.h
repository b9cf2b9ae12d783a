/* A check: one method applied to one backend, for all the services that ask for the same. */
#pragma once

#include <sys/queue.h>

#include "health/health.h"
#include "health/target.h"

struct group_key {
	struct check_method method;
	uint64_t addresses_digest;
};

/* The services whose checks are equal. */
struct check_group {
	struct group_key key;
	struct address *addresses; /* the services' own with `via: forward`, else none */
	size_t address_count;
	bool followed, wanted;
	size_t table_number; /* while verdicts are being saved: its place in the file, from 1 */
};

/* Padding is zero. */
struct check_key {
	struct check_group *group;
	struct address backend;
	bool has_mac;
	uint8_t mac[6];
};

struct verdict {
	enum backend_health health;
	bool proven; /* it has passed before; until then one pass brings it up */
	time_t since;
	char *reason; /* NULL, or why it is down or could not be probed */
};

struct check {
	struct check_key key;
	struct verdict verdict;
	uint32_t streak; /* of results against the verdict */
	bool followed, wanted;
	const char *service; /* the first that uses it */
	uint32_t service_count;

	/* The scheduler's. */
	struct scheduler *scheduler;
	struct event *timer;
	struct probe *probe;
	TAILQ_ENTRY(check) queue_link;
	bool queued, spread;
	int64_t due;
	struct refusal refusal;
	size_t address_index, addresses_passed;
};

/* Counts a probe's result, by `rise` and `fall`. True if the verdict has turned. */
bool check_record(struct check *check, bool passed, const char *reason);
/* Replaces the reason with a copy; "" and NULL mean none. */
void verdict_set_reason(struct verdict *verdict, const char *reason);
void check_log_verdict(const struct check *check);
