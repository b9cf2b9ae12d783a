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
	struct endpoint backend;
	bool has_mac;
	uint8_t mac[6];
	uint8_t zeroes[5];
};

struct verdict {
	enum backend_health health;
	bool proven; /* it has passed before; until then one pass brings it up */
	time_t since;
	char *reason; /* NULL, or why it is down or could not be probed */
};

/* When a check's probes began and how they ended, by clock_now_ms(); see open_flows.h. */
struct evidence {
	int64_t passing_since, last_pass;    /* the present run of passes; 0 without one */
	int64_t failing_since, last_failure; /* of failures, or of probes that were cut off */
	bool answered;                       /* the last failure was the backend's own answer */
	uint32_t cut_offs;                   /* in a row */
	bool down_unseen;                    /* it is down only because this host cannot reach it */
	int64_t blamed_at; /* the last failure that is known not to be the network's; or 0 */
	int64_t down_at;
};

struct check {
	struct check_key key;
	struct verdict verdict;
	struct evidence evidence;
	uint32_t streak; /* of results against the verdict */
	bool followed, wanted;
	const char *service; /* the first that uses it */
	uint32_t service_count;
	uint32_t service_index;

	/* The scheduler's. */
	struct scheduler *scheduler;
	struct event *timer;
	struct probe *probe;
	TAILQ_ENTRY(check) queue_link;
	struct lane *lane; /* where it waits or runs */
	bool queued, spread, silent;
	int64_t due, started;
	struct refusal refusal;
	size_t address_index, addresses_passed;
};

/* Counts a probe's result, by `rise` and `fall`. True if the verdict has turned. */
bool check_record(struct check *check, bool passed, const char *reason);
/* Adds a result other than PROBE_UNSENT to the evidence; call it before check_record(). */
void check_observe(struct check *check, enum probe_result result, int64_t now);
/* Whether the last `fall` probes could not leave this host. */
bool check_is_cut_off(const struct check *check);
/* Takes a backend down that is cut off while others are not. One pass brings it back. */
void check_pass_over(struct check *check);

#define CHECK_BACKEND_TEXT(check)                                                                  \
	ENDPOINT_TEXT(&(check)->key.backend.address, (check)->key.backend.port)

/* Replaces the reason with a copy; "" and NULL mean none. */
void verdict_set_reason(struct verdict *verdict, const char *reason);
void check_log_verdict(const struct check *check);
