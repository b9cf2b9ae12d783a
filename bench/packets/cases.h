/* What is timed. */
#pragma once

#include <stddef.h>

#include "lane.h"

struct bench_case {
	const char *title;
	struct traffic traffic;
	double must, aim;  /* Katran's time over ours, each less the harness; 0: no target */
	const char *keys;  /* of each service, beside the defaults */
	uint32_t joined;   /* backends that are added once the flows are open */
	bool own_backends; /* no two services have the same, so none shares its table */
	bool traced;       /* a trace runs, and selects another client */
	const char *list;  /* "allow" or "deny": it has the clients, among 100,000 addresses */
	bool two_cpus;     /* also timed on two CPUs at once */
};

extern const struct bench_case bench_cases[];
extern const size_t bench_case_count;

/* A lane for a ringlb that serves the case. */
struct lane case_lane(const char *name, int program, const struct bench_case *bench);
