/* What the daemon's own files share. */
#pragma once

#include "control/control.h"
#include "daemon/daemon.h"
#include "daemon/interfaces.h"
#include "daemon/metrics.h"
#include "dataplane/folders.h"
#include "fleet/announce.h"
#include "fleet/fleet.h"
#include "health/health.h"

struct daemon {
	struct daemon_options options;
	struct folder_locks locks;
	struct event_base *base;

	/* The desired state is the file, then what etcd adds, then the overrides. */
	struct config *file;
	struct fleet *fleet; /* NULL without etcd */
	json_t *overrides;
	struct config *config;         /* all three together, as in force */
	const struct config *applying; /* while one is being put in force */

	struct dataplane *dataplane;
	struct interfaces interfaces;
	struct routes *routes;
	struct health *health;
	struct announce *announce;
	struct metrics *metrics;
	struct control *control;

	bool stale;             /* the last refresh failed */
	int64_t queries_served; /* when questions were last answered during a change */
	uint64_t reloads, reload_failures;
	bool last_reload_failed;
};

/* reconcile.c. After a failure the previous state is in force. */

/* The file and etcd together. */
int daemon_combine(const struct daemon *daemon, struct config **out, struct error *err);
/* The same with the overrides: the desired state. */
int daemon_desire(const struct daemon *daemon, struct config **out, struct error *err);
/* Has routes and health checks follow a configuration, if its tables would fit. */
int daemon_follow(struct daemon *daemon, const struct config *config, struct error *err);
/* Puts `next` in force, and takes it over whether or not that succeeds. */
int daemon_put_in_force(struct daemon *daemon, struct config *next, struct error *err);
/* Works out the desired state afresh, and puts it in force. */
int daemon_reconcile(struct daemon *daemon, struct error *err);
/* For new verdicts, next hops or steps of time. A failure is logged and tried again. */
void daemon_refresh(struct daemon *daemon);
/* Lets second chance learn the fleet's earlier memberships. */
void daemon_replay_history(struct daemon *daemon);

/* reload.c */
int daemon_load_file(const char *path, struct config **out, struct error *err);
/* These leave NULL where the file does not ask for one. */
int daemon_open_fleet(struct daemon *daemon, struct fleet **out, struct error *err);
int daemon_open_metrics(struct daemon *daemon, const struct config *file, struct metrics **out,
			struct error *err);
/* As daemon_reconcile(), with a new fleet whose values may have to be given up. */
int daemon_reconcile_with_new_fleet(struct daemon *daemon, struct error *err);
int daemon_reload(struct daemon *daemon, struct error *err);

/* commands.c */
int daemon_handle(void *context, const struct request *request, struct evbuffer *reply,
		  struct error *err);

/* status.c */
int daemon_status(struct daemon *daemon, const char *service, struct evbuffer *reply,
		  struct error *err);
void daemon_describe_metrics(void *context, struct metrics_source *out);
