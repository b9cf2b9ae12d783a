#include "health/stall.h"

#include <stdlib.h>

#include "lib/clock.h"

enum {
	PULSE_MS = 20,
	SHORTEST_STALL_MS = 30
};

struct stall_meter {
	struct event *pulse;
	size_t holders;
	int64_t due; /* of the next pulse; 0 while there is none */
	int64_t total;
};

int64_t stall_meter_read(struct stall_meter *meter)
{
	int64_t late = clock_now_ms() - meter->due;

	if (meter->due && late >= SHORTEST_STALL_MS) {
		meter->total += late;
		meter->due += late;
	}
	return meter->total;
}

static void arm(struct stall_meter *meter)
{
	meter->due = clock_now_ms() + PULSE_MS;
	clock_arm(meter->pulse, PULSE_MS);
}

static void on_pulse(evutil_socket_t fd, short events, void *context)
{
	struct stall_meter *meter = context;

	(void)fd, (void)events;
	stall_meter_read(meter);
	meter->due = 0;
	if (meter->holders)
		arm(meter);
}

struct stall_meter *stall_meter_new(struct event_base *base)
{
	struct stall_meter *meter = calloc(1, sizeof(*meter));

	if (meter && (meter->pulse = evtimer_new(base, on_pulse, meter)))
		return meter;
	free(meter);
	return NULL;
}

void stall_meter_free(struct stall_meter *meter)
{
	if (meter)
		event_free(meter->pulse);
	free(meter);
}

void stall_meter_hold(struct stall_meter *meter)
{
	meter->holders++;
	if (!meter->due)
		arm(meter);
}

void stall_meter_release(struct stall_meter *meter)
{
	meter->holders--;
}
