/* A client of etcd's v3 JSON gateway, on the event loop. It keeps to the endpoint that answered
 * last, and takes answers only from a member that has a leader. */
#pragma once

#include <event2/event.h>

#include "config/config.h"
#include "fleet/etcd_json.h"
#include "lib/clock.h"

struct etcd;
struct etcd_call;

int etcd_new(struct event_base *base, const struct config_etcd *settings, struct etcd **out,
	     struct error *err);
/* Free its calls first. */
void etcd_free(struct etcd *etcd);

struct event_base *etcd_base(const struct etcd *etcd);
const char *etcd_prefix(const struct etcd *etcd);
/* The endpoint in use. The same endpoint is the same pointer. */
const char *etcd_endpoint(const struct etcd *etcd);

enum etcd_kind {
	ETCD_READ,   /* harmless to repeat: the next endpoint is also asked when one is slow */
	ETCD_WRITE,  /* goes to the next endpoint only when it cannot have reached this one */
	ETCD_STREAM, /* the handler gets every message, and at last a failure */
};

struct etcd_request {
	enum etcd_kind kind;
	const char *method; /* a literal, such as "kv/range" */
	json_t *body;       /* the reference is taken */
	int64_t timeout;    /* milliseconds for each endpoint; 0: none */
};

/* `result` is zero, and `reply` is lent; or `why` explains one of: -ERANGE, the revision is
 * compacted; -ENOENT, no such lease; -EINVAL, refused; -EAGAIN, no leader; -EHOSTUNREACH, no
 * answer. A handler is called from the loop, and may start or stop any call. */
typedef void etcd_handler(void *context, int result, json_t *reply, const char *why);

/* A call makes one request at a time; starting another stops the last. NULL without memory. */
struct etcd_call *etcd_call_new(struct etcd *etcd, void *context);
void etcd_call_start(struct etcd_call *call, struct etcd_request request, etcd_handler *handler);
void etcd_call_stop(struct etcd_call *call);
void etcd_call_free(struct etcd_call *call);
