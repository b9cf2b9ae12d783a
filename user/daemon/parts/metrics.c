/* Keeps the HTTP listener at the file's `metrics` address. */
#include "daemon/metrics.h"
#include "daemon/state.h"

/* The old listener goes first, since the new one may want its port on another address. */
static int reconfigure(struct daemon *daemon, void *self, const struct config *file,
		       struct error *err)
{
	struct metrics **listener = self;

	if (metrics_matches(*listener, file))
		return 0;
	metrics_free(*listener);
	*listener = NULL;
	if (!file->metrics_address.family)
		return 0;
	return metrics_new(daemon->base, file, daemon_describe, daemon, listener, err);
}

static int start(struct daemon *daemon, void *self, struct error *err)
{
	return reconfigure(daemon, self, daemon->file, err);
}

static void stop(struct daemon *daemon, void *self)
{
	(void)daemon;
	metrics_free(*(struct metrics **)self);
}

const struct part part_metrics = {
	.size = sizeof(struct metrics *),
	.start = start,
	.reconfigure = reconfigure,
	.stop = stop,
};
