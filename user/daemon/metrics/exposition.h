/* A snapshot in Prometheus's text format. */
#pragma once

#include "daemon/snapshot.h"

/* Starts zeroed but for the snapshot, which has the rows of all its backends. */
struct exposition {
	struct snapshot *snapshot;
	bool begun;
	size_t family, service; /* the next to print */
};

/* Appends about `size` more bytes of whole lines; none once all are printed. */
void exposition_print(struct exposition *text, struct evbuffer *out, size_t size);

/* For a part's `report`, with snapshot->metrics as `out`. A name gets "ringlb_" before it. One that
 * ends in _total is a counter, in _seconds a summary, and any other a gauge. */
void metric_single(struct evbuffer *out, const char *name, const char *help, uint64_t value);
/* The head, and then a line for each value of the label. `text` may be any bytes. */
void metric_head(struct evbuffer *out, const char *name, const char *help);
void metric_labelled(struct evbuffer *out, const char *name, const char *label, const char *text,
		     uint64_t value);
