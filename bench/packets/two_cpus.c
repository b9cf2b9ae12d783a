/* One data plane, run from two CPUs at once. The harness alone shows what the machine allows. */
#include "two_cpus.h"

#include <err.h>
#include <pthread.h>
#include <sched.h>
#include <stdio.h>
#include <stdlib.h>

#include "balancer.h"
#include "statistics.h"

enum {
	ROUNDS = 9,
	PACKETS = 600000
};

struct runner {
	struct lane lane;
	int cpu;
	double nanoseconds;
};

void pin_to_cpu(int cpu)
{
	cpu_set_t set;

	CPU_ZERO(&set);
	CPU_SET(cpu, &set);
	if (sched_setaffinity(0, sizeof(set), &set))
		err(1, "cannot run on CPU %d", cpu);
}

static void *run(void *context)
{
	struct runner *runner = context;

	pin_to_cpu(runner->cpu);
	runner->nanoseconds = lane_time(&runner->lane, PACKETS);
	return NULL;
}

static double scaling(int program, const struct traffic *traffic)
{
	struct runner first = { lane_open("CPU 0", program, traffic, program >= 0), 0, 0 };
	struct runner second = { lane_open("CPU 1", program, traffic, program >= 0), 1, 0 };
	double ratios[ROUNDS];

	lane_skip_to(&first.lane, 1U << 29);
	lane_skip_to(&second.lane, 1U << 30);
	for (int round = 0; round < ROUNDS; round++) {
		pthread_t thread;
		double alone;

		run(&second);
		alone = second.nanoseconds;
		if (pthread_create(&thread, NULL, run, &first))
			errx(1, "cannot start a thread");
		run(&second);
		pthread_join(thread, NULL);
		ratios[round] = alone / first.nanoseconds + alone / second.nanoseconds;
	}
	lane_close(&second.lane);
	lane_close(&first.lane);
	return quantile(ratios, ROUNDS, 0.5);
}

void two_cpus_report(const struct bench_case *bench)
{
	struct balancer balancer = balancer_open(bench);

	printf("Two CPUs, %s: %.2f times one", bench->title,
	       scaling(dataplane_program_fd(balancer.dataplane), &bench->traffic));
	printf(" (aim 1.9; the harness alone: %.2f)\n", scaling(LANE_IDLE, &bench->traffic));
	fflush(stdout);
	balancer_close(&balancer);
}
