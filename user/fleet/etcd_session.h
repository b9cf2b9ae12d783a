/* Blocking use of etcd, on an event loop of its own: for commands, and for the daemon's start. */
#pragma once

#include "fleet/etcd.h"

/* Zeroes are a closed session. */
struct etcd_session {
	struct event_base *base;
	struct etcd *etcd;
	const char *prefix;
	int64_t deadline; /* by clock_now_ms(); nothing waits beyond it */
};

/* The deadline is `patience` milliseconds from now. */
int etcd_session_open(struct etcd_session *session, const struct config_etcd *settings,
		      int64_t patience, struct error *err);
void etcd_session_close(struct etcd_session *session);

/* Both take the reference to `body`. The caller owns `reply`, which is optional. Failures are those
 * of etcd_handler. A read waits out an election. A write that was not answered may have happened.
 */
int etcd_session_read(struct etcd_session *session, const char *method, json_t *body,
		      json_t **reply, struct error *err);
int etcd_session_write(struct etcd_session *session, const char *method, json_t *body,
		       json_t **reply, struct error *err);
