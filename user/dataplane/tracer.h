/* Watches the packets of a balancer that is attached, through its pinned maps. It needs no daemon.
 * Tracing stops by itself two seconds after the last tracer_poll(). One tracer at a time: a second
 * is refused with -EBUSY. */
#pragma once

#include "dataplane/dataplane.h"
#include "trace.h"

struct tracer;

struct tracer_options {
	const char *pin_dir;
	const char *service;  /* NULL: any */
	struct prefix client; /* family 0: any */
	uint16_t client_port; /* 0: any */
	bool unmatched;       /* also what is passed to the host */
	bool drops_only;
	uint32_t rate; /* events a second on each CPU; 0: as many as the buffer takes */
};

struct traced_packet {
	struct dataplane_verdict verdict;  /* its service, backend and owner are -1: see below */
	const char *service;               /* NULL: none */
	struct address backend, owner;     /* family 0: none */
	uint16_t backend_port, owner_port; /* their own, or 0 */
	bool watched;
	uint64_t time;        /* nanoseconds of CLOCK_MONOTONIC */
	const uint8_t *frame; /* as it arrived; at most LB_TRACE_BYTES of it */
	uint32_t captured, size;
};

typedef void tracer_handler(void *context, const struct traced_packet *packet);

int tracer_open(const struct tracer_options *options, struct tracer **out, struct error *err);
/* Hands over what has come, without waiting. Call it some tens of times a second. */
int tracer_poll(struct tracer *tracer, tracer_handler *handle, void *context, struct error *err);
void tracer_close(struct tracer *tracer);

/* All of a verdict but the indexes, which it sets to -1. */
struct dataplane_verdict tracer_verdict(const struct lb_trace_event *event);
