/* Adds up the time that the event loop stands still, which no backend is to blame for. */
#pragma once

#include <event2/event.h>
#include <stdint.h>

struct stall_meter;

/* NULL without memory. */
struct stall_meter *stall_meter_new(struct event_base *base);
void stall_meter_free(struct stall_meter *meter);

/* The meter runs only while it is held. */
void stall_meter_hold(struct stall_meter *meter);
void stall_meter_release(struct stall_meter *meter);
/* Milliseconds so far; only differences mean anything. */
int64_t stall_meter_read(struct stall_meter *meter);
