/* Another build of this benchmark, named by BASELINE, lends its balancer as a contestant. A change
 * of a few percent shows only when both builds are timed in the same rounds. */
#pragma once

#include <stdio.h>

#include "cases.h"

struct baseline {
	FILE *answers;
	struct lane lane; /* no driver: there is no baseline, or it lacks the case */
};

struct baseline baseline_open(const struct bench_case *bench);
void baseline_close(struct baseline *baseline);

/* The other side: prints the program's id, and serves until its output is closed. */
int baseline_serve(const char *title);
