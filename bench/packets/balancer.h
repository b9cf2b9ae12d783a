/* ringlb as a contestant: the program and maps that `run` would attach, made the same way. */
#pragma once

#include "cases.h"
#include "dataplane/dataplane.h"

struct dataplane *balancer_open(void);
/* Serves the case with its first `backends` backends. */
void balancer_serve(struct dataplane *dp, const struct bench_case *bench, uint32_t backends);
