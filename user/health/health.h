/* Health checks find out which backends can serve, all side by side on the daemon's event loop.
 *
 * A *check* is one method applied to one backend; services that ask for the same share it. The
 * checklist works out the checks of a configuration, and the scheduler decides when each is run.
 * One run is a *probe*. It talks to the backend over a *channel*, which is either a socket of the
 * kernel's or, with `via: forward`, frames built like the balancer's own. Several results in a row
 * turn the check's *verdict*, and the daemon is then told to build new tables.
 *
 * A backend is blamed only for what it did. A probe that this host cannot send leaves the verdict
 * as it is, and time that the loop stood still is added to a probe's timeout. A backend that
 * is down gets no new flows; open_flows.h decides when it loses those that it has. */
#pragma once

#include <event2/event.h>
#include <time.h>

#include "dataplane/dataplane.h"
#include "net/routes.h"

struct health;

struct health_verdict {
	enum backend_health health;
	const char
		*reason; /* why it is not up, or not probed, else ""; valid until the loop runs */
	time_t since;    /* of the verdict; 0 without one */
	enum open_flows open_flows; /* of a backend that is down */
};

/* Borrows `routes`. Verdicts are kept in `run_dir`, unless that is NULL, and those found there are
 * adopted by the first health_follow(). `changed` is called from the loop, never from a function
 * below, once for any number of verdicts that changed together. Raises the soft limit on files. */
int health_new(struct event_base *base, struct routes *routes, const char *run_dir,
	       void (*changed)(void *context), void *context, struct health **out,
	       struct error *err);
void health_free(struct health *health);

/* For a cold start: drops the stored verdicts. Call it before the first health_follow(). */
void health_forget(struct health *health);

/* Sets the checks to run; call routes_follow() first. Keeps no pointer. Unchanged checks keep their
 * state and timers. On failure nothing changes. */
int health_follow(struct health *health, const struct config *config, struct error *err);

/* By index in the configuration last followed. HEALTH_UP without a check, and HEALTH_UNKNOWN until
 * the first probe has ended. */
void health_verdict(const struct health *health, size_t service, size_t backend,
		    struct health_verdict *out);

struct health_totals {
	uint64_t checks;         /* distinct ones */
	uint64_t passed, failed; /* probes */
	uint64_t postponed;      /* probes that this host could not send */
};

void health_totals(const struct health *health, struct health_totals *out);

typedef void health_report(void *context, const struct config_service *service,
			   const struct config_backend *backend,
			   const struct health_verdict *verdict);

/* Runs every check of `config` once, with no daemon, and leaves the host as it was. Calls `report`
 * for each backend that has a check, in the file's order. The verdict is HEALTH_UNKNOWN, with a
 * reason, where this host could not send the probe. Takes about the longest timeout. */
int health_probe_once(const struct config *config, health_report *report, void *context,
		      struct error *err);
/* The same, by `routes` that already follow these backends, and perhaps more services. */
int health_probe_once_by(const struct routes *routes, const struct config *config,
			 health_report *report, void *context, struct error *err);
