/* Time in milliseconds, for deadlines on the event loop. */
#pragma once

#include <event2/event.h>
#include <stdint.h>
#include <time.h>

static inline int64_t clock_now_ms(void)
{
	struct timespec now;

	clock_gettime(CLOCK_MONOTONIC, &now);
	return (int64_t)now.tv_sec * 1000 + now.tv_nsec / 1000000;
}

/* Sets or moves a timer. With a delay of zero or less it fires after the loop has polled again. */
static inline void clock_arm(struct event *timer, int64_t delay_ms)
{
	struct timeval delay = { 0 };

	if (delay_ms > 0)
		delay = (struct timeval){ delay_ms / 1000, delay_ms % 1000 * 1000 };
	evtimer_add(timer, &delay);
}
