/* The read-only HTTP listener: Prometheus metrics at /metrics, readiness at /healthz. A scrape
 * copies the numbers in one step and prints them a piece at a time, so the loop keeps turning and
 * the configuration may change meanwhile. The process must ignore SIGPIPE. */
#pragma once

#include <event2/event.h>

#include "daemon/snapshot.h"

struct metrics;

/* Listens at the `metrics` address of `config`, and keeps no pointer to it. `describe` is called
 * from the loop, once for each request. -EADDRNOTAVAIL if the host cannot use the address, or not
 * yet. */
int metrics_new(struct event_base *base, const struct config *config,
		void (*describe)(void *context, struct snapshot_source *out), void *context,
		struct metrics **out, struct error *err);
void metrics_free(struct metrics *metrics);

/* False when a reload has changed the address, which takes a new listener. NULL matches "off". */
bool metrics_matches(const struct metrics *metrics, const struct config *config);
