/* The data plane's clock is the kernel's count of timer interrupts, in nanoseconds. The program
 * reads it with no call, and user space through times(), in steps of 10 ms. */
#pragma once

#include <stdint.h>
#include <sys/times.h>
#include <time.h>
#include <unistd.h>

/* Of one, in nanoseconds. */
static inline uint64_t jiffies_length(void)
{
	struct timespec step;

	clock_getres(CLOCK_MONOTONIC_COARSE, &step);
	return step.tv_nsec;
}

static inline uint64_t jiffies_now(void)
{
	struct tms unused;

	return (uint64_t)times(&unused) * (1000000000 / sysconf(_SC_CLK_TCK));
}
