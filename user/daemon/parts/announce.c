/* Tells the routing daemon which service addresses work here, and carries out `withdraw` and
 * `announce`. */
#include <errno.h>
#include <stdlib.h>

#include "daemon/state.h"
#include "lib/log.h"

static int start(struct daemon *daemon, void *self, struct error *err)
{
	(void)self;
	return announce_new(daemon->base, daemon->options.run_dir, &daemon->announce, err);
}

static bool has_healthy_backend(const struct daemon *daemon, size_t service)
{
	struct backend_report report = { 0 };

	for (size_t i = 0; !report.healthy && i < daemon->config->services[service].backend_count;
	     i++)
		dataplane_backend_report(daemon->dataplane, service, i, &report);
	return report.healthy;
}

static int announce_addresses(struct daemon *daemon, struct error *err)
{
	const struct config *config = daemon->config;
	struct address *addresses = malloc(CONFIG_MAX_ADDRESSES * sizeof(*addresses));
	bool any = config->announce_table && daemon->interfaces.link_count;
	size_t count = 0;
	int result;

	if (!addresses)
		return error_system(err, -ENOMEM, "cannot announce the service addresses");
	for (size_t i = 0; any && i < config->service_count; i++)
		if (has_healthy_backend(daemon, i))
			for (size_t j = 0; j < config->services[i].address_count; j++)
				addresses[count++] = config->services[i].addresses[j];
	result = announce_set(daemon->announce, config->announce_table, addresses, count, err);
	free(addresses);
	return result;
}

static void applied(struct daemon *daemon, void *self)
{
	struct error err;

	(void)self;
	if (announce_addresses(daemon, &err))
		log_event(LOG_ERR, "%s", err.text);
}

static void stop(struct daemon *daemon, void *self)
{
	(void)self;
	announce_free(daemon->announce);
}

const struct part part_announce = { .start = start, .applied = applied, .stop = stop };

static int set_withdrawn(struct daemon *daemon, const struct request *request, bool withdrawn,
			 struct error *err)
{
	int result = announce_withdraw(daemon->announce, withdrawn, err);

	if (!result)
		log_event(LOG_NOTICE, "%s", request_name(request->command));
	return result;
}

int request_withdraw(struct daemon *daemon, const struct request *request,
		     struct control_reply *reply, struct error *err)
{
	(void)reply;
	if (!daemon->config->announce_table)
		return error_set(
			err, -EINVAL,
			"%s has no `announce`, so there is no route to withdraw; take this "
			"balancer out at the router",
			daemon->options.config_path);
	return set_withdrawn(daemon, request, true, err);
}

int request_announce(struct daemon *daemon, const struct request *request,
		     struct control_reply *reply, struct error *err)
{
	(void)reply;
	return set_withdrawn(daemon, request, false, err);
}
