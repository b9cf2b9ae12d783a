#pragma once

#include "cases.h"

/* Prints how many packets two CPUs forward together, over what one does alone. */
void two_cpus_report(const struct bench_case *bench);

void pin_to_cpu(int cpu);
