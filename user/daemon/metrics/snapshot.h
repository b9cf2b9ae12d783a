/* One moment's numbers, with no pointer into the daemon, and their text in Prometheus's format. */
#pragma once

#include <event2/buffer.h>

#include "daemon/metrics.h"

struct snapshot;

/* The memory that snapshot_take() needs. */
size_t snapshot_size(const struct config *config);
/* One block, which the caller frees. NULL without memory. */
struct snapshot *snapshot_take(const struct metrics_source *source);

/* Appends about `size` more bytes of whole lines; none once all are printed. */
void snapshot_print(struct snapshot *snapshot, struct evbuffer *out, size_t size);
