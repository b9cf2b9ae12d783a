/* A part of the daemon is a row of hooks. To add one, define `const struct part part_NAME` in
 * parts/NAME.c and name it in PARTS below. Every hook is optional, and runs on the event loop, so
 * none may block. `self` is the part's own memory. */
#pragma once

#include <event2/http.h>

#include "daemon/snapshot.h"

struct daemon;

struct part {
	size_t size; /* of `self`, which starts zeroed */

	/* The file is read, the folders are locked and the data plane is open. Nothing is in force
	 * yet: daemon->config is NULL until the first `applied`, and the loop may run before that.
	 * A failure ends the daemon. */
	int (*start)(struct daemon *daemon, void *self, struct error *err);
	/* A reload has read `file`. If this or any later step refuses the reload, the hook is
	 * called again with the earlier file. */
	int (*reconfigure)(struct daemon *daemon, void *self, const struct config *file,
			   struct error *err);
	/* Last in working out the desired state: may add to it. */
	void (*amend)(struct daemon *daemon, void *self, struct config *desired);
	/* `next`, a whole desired state, is about to be put in force. If that fails, the hook is
	 * called again with the one that stays. Keep no pointer to it. */
	int (*follow)(struct daemon *daemon, void *self, const struct config *next,
		      struct error *err);
	/* The data plane now matches daemon->config. This follows every change, a new verdict
	 * included, and must not start another. */
	void (*applied)(struct daemon *daemon, void *self);
	/* Every DATAPLANE_TICK_MS once the daemon is ready. True asks for daemon_refresh(). */
	bool (*tick)(struct daemon *daemon, void *self);
	/* NULL, or why this balancer should get no traffic: /healthz then fails, and the routes go.
	 * The text must last until the loop runs.
	 */
	const char *(*unready)(struct daemon *daemon, void *self);
	/* Adds the part's section of `status`, its metrics and its warnings. It may be called in
	 * the middle of a long change, and must not walk every backend. */
	void (*report)(struct daemon *daemon, void *self, struct snapshot *snapshot);
	/* A GET or HEAD at the `metrics` address for a path that the listener does not know. True
	 * if the part has answered. */
	bool (*serve)(struct daemon *daemon, void *self, struct evhttp_request *request,
		      const char *path);
	/* Also after a `start` that failed. */
	void (*stop)(struct daemon *daemon, void *self);
};

/* In the order in which their hooks run. They stop in the reverse order. */
// clang-format off
#define PARTS(X) \
	X(folders) X(access) X(runtime) X(blocks) X(routes) X(health) X(links) X(path) \
	X(flow_table) X(nat) X(guard) X(sync) X(announce) X(reload) X(page) X(metrics) X(fleet)

#define PART_CONSTANT(name) PART_##name,
enum part_id {
	PARTS(PART_CONSTANT)
	PART_COUNT
};
// clang-format on

#define PART_DECLARATION(name) extern const struct part part_##name;
PARTS(PART_DECLARATION)

/* A part's `self`, for the handler of a request. */
#define PART_SELF(daemon, name) ((daemon)->parts[PART_##name])

/* Each calls that hook of every part, until one fails or answers. */
int parts_start(struct daemon *daemon, struct error *err);
int parts_reconfigure(struct daemon *daemon, const struct config *file, struct error *err);
int parts_follow(struct daemon *daemon, const struct config *next, struct error *err);
const char *parts_unready(struct daemon *daemon);
bool parts_serve(struct daemon *daemon, struct evhttp_request *request, const char *path);

/* Each calls that hook of every part. */
void parts_revert(struct daemon *daemon, const struct config *file); /* `reconfigure` */
void parts_amend(struct daemon *daemon, struct config *desired);
void parts_applied(struct daemon *daemon);
bool parts_tick(struct daemon *daemon);
void parts_report(struct daemon *daemon, struct snapshot *snapshot);
void parts_stop(struct daemon *daemon);
