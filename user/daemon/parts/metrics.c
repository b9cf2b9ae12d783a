/* Keeps the HTTP listener at the file's `metrics` address. */
#include <errno.h>
#include <ifaddrs.h>

#include "daemon/metrics.h"
#include "daemon/state.h"
#include "lib/log.h"
#include "lib/socket_address.h"

struct listening {
	struct metrics *listener;
	struct error trouble; /* while the address cannot be used yet; else empty */
};

/* True also while duplicate detection keeps the address from being used. */
static bool host_has_ipv6_address(const struct address *address)
{
	struct ifaddrs *all = NULL;
	bool found = false;

	if (address->family != AF_INET6 || getifaddrs(&all))
		return false;
	for (const struct ifaddrs *one = all; one && !found; one = one->ifa_next) {
		struct address held = address_from_socket(one->ifa_addr);

		found = address_equal(&held, address);
	}
	freeifaddrs(all);
	return found;
}

/* An address that is not there yet stops no start. In a reload it is more likely a mistake. */
static bool may_wait_for(const struct daemon *daemon, const struct config *file)
{
	return address_equal(&file->metrics_address, &daemon->file->metrics_address) ||
	       host_has_ipv6_address(&file->metrics_address);
}

/* The old listener goes first, since the new one may want its port on another address. */
static int reconfigure(struct daemon *daemon, void *self, const struct config *file,
		       struct error *err)
{
	struct listening *listening = self;
	bool was_waiting = *listening->trouble.text;
	int result;

	*listening->trouble.text = '\0';
	if (metrics_matches(listening->listener, file))
		return 0;
	metrics_free(listening->listener);
	listening->listener = NULL;
	if (!file->metrics_address.family)
		return 0;
	result =
		metrics_new(daemon->base, file, daemon_describe, daemon, &listening->listener, err);
	if (result != -EADDRNOTAVAIL || !may_wait_for(daemon, file))
		return result;
	error_set(
		&listening->trouble, result,
		"metrics: this host cannot use the address %s yet; the daemon listens once it can",
		ADDRESS_TEXT(&file->metrics_address));
	if (!was_waiting)
		log_event(LOG_WARNING, "%s", listening->trouble.text);
	return 0;
}

static int start(struct daemon *daemon, void *self, struct error *err)
{
	return reconfigure(daemon, self, daemon->file, err);
}

static bool tick(struct daemon *daemon, void *self)
{
	struct listening *listening = self;
	struct error err;

	if (metrics_matches(listening->listener, daemon->file))
		return false;
	if (reconfigure(daemon, self, daemon->file, &err))
		listening->trouble = err;
	else if (listening->listener)
		log_event(
			LOG_NOTICE, "metrics: listening at %s",
			ENDPOINT_TEXT(&daemon->file->metrics_address, daemon->file->metrics_port));
	return false;
}

static void report(struct daemon *daemon, void *self, struct snapshot *snapshot)
{
	const struct listening *listening = self;

	(void)daemon;
	if (*listening->trouble.text)
		snapshot_warn(snapshot, "%s", listening->trouble.text);
}

static void stop(struct daemon *daemon, void *self)
{
	(void)daemon;
	metrics_free(((struct listening *)self)->listener);
}

const struct part part_metrics = {
	.size = sizeof(struct listening),
	.start = start,
	.reconfigure = reconfigure,
	.tick = tick,
	.report = report,
	.stop = stop,
};
