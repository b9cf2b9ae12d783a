/* ringlb as a contestant: the program and maps that `run` would attach, made the same way. */
#pragma once

#include "cases.h"
#include "dataplane/dataplane.h"

struct balancer {
	struct dataplane *dataplane;
	struct tracer *tracer;
};

/* Serves the case, with its output checked and its flows open. */
struct balancer balancer_open(const struct bench_case *bench);
/* What the daemon and `trace` do now and then. */
void balancer_tick(struct balancer *balancer);
void balancer_close(struct balancer *balancer);

/* Puts a configuration in force, for test runs that arrive on the loopback device. */
void balancer_apply(struct dataplane *dp, const char *title, const char *yaml);
