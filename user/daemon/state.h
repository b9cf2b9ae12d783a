/* What the daemon's own files share. */
#pragma once

#include "config/overrides.h"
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
	json_t *blocks;
	struct config *config;         /* all three together, as in force */
	const struct config *applying; /* while one is being put in force */
	struct config **replaced; /* if set, the next change leaves the old one there, unfreed */
	bool stale;               /* the last refresh failed */
	int64_t queries_served;   /* when questions were last answered during a change */

	/* What each override does: in force, and in the desired state last worked out. */
	json_t *override_notes, *next_override_notes;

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
/* Makes the desired state of that, with overrides and what the parts amend. For `change`, see
 * overrides_apply(). */
int daemon_complete(struct daemon *daemon, json_t *overrides, const struct override_change *change,
		    struct config *config, struct error *err);
/* Both steps. */
int daemon_desire(struct daemon *daemon, struct config **out, struct error *err);
/* Has the parts follow a configuration, if its tables would fit. */
int daemon_follow(struct daemon *daemon, const struct config *config, struct error *err);
/* Puts `next` in force, and takes it over whether or not that succeeds. */
int daemon_put_in_force(struct daemon *daemon, struct config *next, struct error *err);
/* Works out the desired state afresh, and puts it in force. */
int daemon_reconcile(struct daemon *daemon, struct error *err);
/* Applies daemon->config again, for new verdicts, next hops, blocks or steps of time. */
int daemon_apply_again(struct daemon *daemon, struct error *err);
/* The same, but a failure is logged and tried again. */
void daemon_refresh(struct daemon *daemon);
/* The same as a callback, which does nothing before the first configuration is in force. */
void daemon_on_change(void *daemon);

/* parts/runtime.c. These take a reference to the JSON, which must not be changed afterwards. */

/* Stores overrides and puts them in force, by `next` if that is given, which it takes over.
 * `unsaved` is left empty, or says why they are in force without being on file. */
int daemon_set_overrides(struct daemon *daemon, json_t *overrides, struct config *next,
			 struct error *unsaved, struct error *err);
/* The same for all that a peer has changed, which it checks first. The blocks may be in force after
 * a failure. */
int daemon_set_runtime(struct daemon *daemon, json_t *overrides, json_t *blocks, struct error *err);

/* parts/blocks.c. The same for blocks. */
int daemon_set_blocks(struct daemon *daemon, json_t *blocks, struct error *unsaved,
		      struct error *err);
bool daemon_blocks_are_sound(json_t *blocks);

/* parts/folders.c. Puts back the folders and pins at once, for what cannot wait for the next
 * second. */
void daemon_mend_folders(struct daemon *daemon);

/* parts/fleet.c */

/* Lets second chance learn the fleet's earlier memberships. */
void daemon_replay_history(struct daemon *daemon);
/* As daemon_reconcile(), with a new fleet whose values may have to be given up. */
int daemon_reconcile_with_new_fleet(struct daemon *daemon, struct error *err);
/* As daemon_reconcile(), after daemon->file has changed, which may take another fleet. */
int daemon_switch_fleet(struct daemon *daemon, struct error *err);

/* parts/reload.c */
int daemon_load_file(const char *path, struct config **out, struct error *err);
/* Logs what comes of it. `reply` is optional. */
int daemon_reload(struct daemon *daemon, struct control_reply *reply, struct error *err);

/* report.c */
void daemon_describe(void *daemon, struct snapshot_source *out);
/* NULL without memory. daemon->config must be set. */
struct snapshot *daemon_snapshot(struct daemon *daemon, const struct snapshot_scope *scope);

/* Fails with a message that there is no such service. */
int daemon_no_service(const char *name, struct error *err);

/* requests/: a handler for each row of the table in control/request.h. */
typedef int request_handler(struct daemon *daemon, const struct request *request,
			    struct control_reply *reply, struct error *err);
#define REQUEST_DECLARATION(constant, handler, ...) request_handler request_##handler;
REQUESTS(REQUEST_DECLARATION)
