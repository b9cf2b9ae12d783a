/* Tells the routing daemon which service addresses work here, and carries out `withdraw` and
 * `announce`. */
#include <errno.h>
#include <stdlib.h>

#include "daemon/state.h"
#include "lib/log.h"

struct readiness {
	bool no_service_works;
	bool held_back; /* by a part, when the routes were last set */
	bool warned;
};

static int start(struct daemon *daemon, void *self, struct error *err)
{
	(void)self;
	return announce_new(daemon->base, daemon->options.run_dir, &daemon->announce, err);
}

/* A healthy backend counts even while it drains, and one that is down while `all_down` spreads to
 * it. */
static bool can_serve(const struct daemon *daemon, size_t service_index, size_t index)
{
	const struct config_service *service = &daemon->config->services[service_index];
	const struct config_backend *backend = &service->backends[index];
	struct backend_report report;
	struct next_hop hop;

	dataplane_backend_report(daemon->dataplane, service_index, index, &report);
	if (backend->guest || (!report.healthy && !report.slots))
		return false;
	interfaces_next_hop(&daemon->interfaces, daemon->config, service, backend, &hop);
	return hop.resolved;
}

static bool works(const struct daemon *daemon, size_t service)
{
	for (size_t i = 0; i < daemon->config->services[service].backend_count; i++)
		if (can_serve(daemon, service, i))
			return true;
	return false;
}

static int announce_addresses(struct daemon *daemon, bool ready, struct error *err)
{
	const struct config *config = daemon->config;
	struct address *addresses = malloc(CONFIG_MAX_ADDRESSES * sizeof(*addresses));
	bool any = config->announce_table && ready;
	size_t count = 0;
	int result;

	if (!addresses)
		return error_system(err, -ENOMEM, "cannot announce the service addresses");
	for (size_t i = 0; any && i < config->service_count; i++)
		if (works(daemon, i))
			for (size_t j = 0; j < config->services[i].address_count; j++)
				addresses[count++] = config->services[i].addresses[j];
	result = announce_set(daemon->announce, config->announce_table, addresses, count, err);
	free(addresses);
	return result;
}

static void applied(struct daemon *daemon, void *self)
{
	struct readiness *readiness = self;
	const char *reason;
	struct error err;

	readiness->no_service_works = true;
	for (size_t i = 0; readiness->no_service_works && i < daemon->config->service_count; i++)
		readiness->no_service_works = !works(daemon, i);
	reason = parts_unready(daemon);
	readiness->held_back = reason;
	if (announce_addresses(daemon, !reason, &err))
		log_event(LOG_ERR, "%s", err.text);
}

static bool tick(struct daemon *daemon, void *self)
{
	const char *reason = parts_unready(daemon);
	struct readiness *readiness = self;

	if (reason && !readiness->warned)
		log_event(LOG_WARNING, "this balancer should get no traffic: %s", reason);
	else if (!reason && readiness->warned)
		log_event(LOG_NOTICE, "this balancer can take traffic");
	readiness->warned = reason;
	if (readiness->held_back != (reason != NULL))
		applied(daemon, self);
	return false;
}

static const char *unready(struct daemon *daemon, void *self)
{
	const struct readiness *readiness = self;

	(void)daemon;
	return readiness->no_service_works
		       ? "no service has a backend that is up and can be reached"
		       : NULL;
}

static void stop(struct daemon *daemon, void *self)
{
	(void)self;
	announce_free(daemon->announce);
}

const struct part part_announce = {
	.size = sizeof(struct readiness),
	.start = start,
	.applied = applied,
	.tick = tick,
	.unready = unready,
	.stop = stop,
};

static int set_withdrawn(struct daemon *daemon, bool withdrawn, struct control_reply *reply,
			 struct error *err)
{
	int result = announce_withdraw(daemon->announce, withdrawn, err);

	if (result)
		return result;
	log_event(LOG_NOTICE, withdrawn ? "withdraw" : "announce");
	control_notice(reply, announce_unsaved(daemon->announce));
	return 0;
}

int request_withdraw(struct daemon *daemon, const struct request *request,
		     struct control_reply *reply, struct error *err)
{
	(void)request;
	if (!daemon->config->announce_table)
		return error_set(
			err, -EINVAL,
			"%s has no `announce`, so there is no route to withdraw; take this "
			"balancer out at the router",
			daemon->options.config_path);
	return set_withdrawn(daemon, true, reply, err);
}

int request_announce(struct daemon *daemon, const struct request *request,
		     struct control_reply *reply, struct error *err)
{
	(void)request;
	return set_withdrawn(daemon, false, reply, err);
}
