/* Which runtime change is the later one.
 *
 * The runtime state is a JSON object with a key for each thing that can be set on its own. For each
 * key the ledger keeps the value, or null once it is removed; when it was set; and a version
 * vector, which counts the changes that each peer has made to it. A change that was made in
 * knowledge of another always wins over it. Of two that were made apart, the younger wins.
 *
 * A value that is an object may have "until", in seconds since 1970. It travels as the time left,
 * and goes by itself on every peer. Between peers, entries are an object of
 *
 *   KEY: {"value": ..., "age": MILLISECONDS, "versions": {PEER_ID: COUNT}, "left": MILLISECONDS}
 */
#pragma once

#include <jansson.h>
#include <stdbool.h>
#include <stdint.h>

enum {
	LEDGER_MAX_ENTRIES = 1000000
};

/* Both clocks are in milliseconds. The wall clock serves only "until" and what is saved. */
struct ledger_time {
	int64_t steady, wall;
};

struct ledger;

/* `saved` is from ledger_save(), or NULL. What it has but `state` lacks was lost and not removed,
 * so it will come back from the peers. NULL without memory. */
struct ledger *ledger_new(const json_t *saved, json_t *state, struct ledger_time now);
void ledger_free(struct ledger *ledger);
json_t *ledger_save(const struct ledger *ledger, struct ledger_time now);

/* Takes note of what was changed here since the last state, and adds those keys to `news`. */
void ledger_observe(struct ledger *ledger, json_t *state, json_t *news, struct ledger_time now);
/* Takes a state that ledger_merge() has led to, and that so holds no change of ours. */
void ledger_accept(struct ledger *ledger, json_t *state);

/* Adds every key to `keys`, an object that serves as a set. */
void ledger_keys(const struct ledger *ledger, json_t *keys);
/* The entries for up to `most` of `keys`, which are taken out of it. */
json_t *ledger_export(const struct ledger *ledger, json_t *keys, size_t most,
		      struct ledger_time now);

/* Whether it has the form of an export. */
bool ledger_is_export(json_t *entries);
/* Takes a peer's export. Adds the keys whose entry has changed to `news`, and for those whose
 * value has, sets that in `edits`: null for one that is to be removed. */
void ledger_merge(struct ledger *ledger, json_t *entries, json_t *news, json_t *edits,
		  struct ledger_time now);

/* Forgets what has run out, and what was removed more than `age_ms` ago. */
void ledger_prune(struct ledger *ledger, int64_t age_ms, struct ledger_time now);
