/* What the daemon's own files share. */
#pragma once

#include "control/control.h"
#include "daemon/daemon.h"
#include "daemon/interfaces.h"
#include "daemon/part.h"
#include "dataplane/folders.h"
#include "fleet/announce.h"
#include "fleet/fleet.h"
#include "health/health.h"

struct daemon {
	struct daemon_options options;
	struct folder_locks locks;
	struct event_base *base;
	struct control *control;
	uint64_t ticks;

	/* The desired state is the file, then what etcd adds, then the overrides. */
	struct config *file;
	struct fleet *fleet; /* NULL without etcd */
	json_t *overrides;
	struct config *config;         /* all three together, as in force */
	const struct config *applying; /* while one is being put in force */
	bool stale;                    /* the last refresh failed */
	int64_t queries_served;        /* when questions were last answered during a change */

	struct dataplane *dataplane;
	struct interfaces interfaces;
	struct routes *routes;
	struct health *health;
	struct announce *announce;
	void *parts[PART_COUNT];
};

/* For a `tick` hook: true once a second. */
static inline bool daemon_second_has_passed(const struct daemon *daemon)
{
	return daemon->ticks % (1000 / DATAPLANE_TICK_MS) == 0;
}

/* reconcile.c. After a failure the previous state is in force. */

/* The file and etcd together. */
int daemon_combine(const struct daemon *daemon, struct config **out, struct error *err);
/* The same with the overrides: the desired state. */
int daemon_desire(struct daemon *daemon, struct config **out, struct error *err);
/* Has the parts follow a configuration, if its tables would fit. */
int daemon_follow(struct daemon *daemon, const struct config *config, struct error *err);
/* Puts `next` in force, and takes it over whether or not that succeeds. */
int daemon_put_in_force(struct daemon *daemon, struct config *next, struct error *err);
/* Works out the desired state afresh, and puts it in force. */
int daemon_reconcile(struct daemon *daemon, struct error *err);
/* For new verdicts, next hops or steps of time. A failure is logged and tried again. */
void daemon_refresh(struct daemon *daemon);
/* The same as a callback, which does nothing before the first configuration is in force. */
void daemon_on_change(void *daemon);

/* parts/fleet.c */

/* Lets second chance learn the fleet's earlier memberships. */
void daemon_replay_history(struct daemon *daemon);
/* As daemon_reconcile(), with a new fleet whose values may have to be given up. */
int daemon_reconcile_with_new_fleet(struct daemon *daemon, struct error *err);
/* As daemon_reconcile(), after daemon->file has changed, which may take another fleet. */
int daemon_switch_fleet(struct daemon *daemon, struct error *err);

/* parts/reload.c */
int daemon_load_file(const char *path, struct config **out, struct error *err);
int daemon_reload(struct daemon *daemon, struct error *err);

/* report.c */
void daemon_describe(void *daemon, struct snapshot_source *out);
/* NULL without memory. daemon->config must be set. */
struct snapshot *daemon_snapshot(struct daemon *daemon, const struct snapshot_scope *scope);

/* requests/: a handler for each row of the table in control/request.h. */
typedef int request_handler(struct daemon *daemon, const struct request *request,
			    struct control_reply *reply, struct error *err);
#define REQUEST_DECLARATION(constant, handler, ...) request_handler request_##handler;
REQUESTS(REQUEST_DECLARATION)
