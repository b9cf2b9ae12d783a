/* Makes the data plane match the desired state. Every source of change ends here. */
#include <errno.h>
#include <stdlib.h>

#include "config/overrides.h"
#include "daemon/state.h"
#include "lib/clock.h"
#include "lib/log.h"

enum {
	QUERY_INTERVAL_MS = 50
};

static void describe(void *context, size_t service_index, size_t backend_index,
		     struct backend_condition *out)
{
	const struct daemon *daemon = context;
	const struct config_service *service = &daemon->applying->services[service_index];
	const struct config_backend *backend = &service->backends[backend_index];
	struct health_verdict verdict;

	health_verdict(daemon->health, service_index, backend_index, &verdict);
	out->health = verdict.health;
	routes_next_hop(daemon->routes, daemon->applying, service, backend, &out->hop);
	for (size_t i = 0; i < daemon->interfaces.link_count; i++)
		if (daemon->interfaces.links[i].ifindex == out->hop.ifindex ||
		    routes_leave_by(daemon->routes, backend, daemon->interfaces.links[i].ifindex,
				    &out->hop))
			break;
}

static void serve_queries(void *context)
{
	struct daemon *daemon = context;

	if (clock_now_ms() - daemon->queries_served < QUERY_INTERVAL_MS)
		return;
	control_answer_questions(daemon->control);
	daemon->queries_served = clock_now_ms();
}

static int apply(struct daemon *daemon, const struct config *config, struct error *err)
{
	const struct dataplane_desired desired = { .config = config,
						   .describe = describe,
						   .serve_queries = serve_queries,
						   .context = daemon };
	int result;

	daemon->applying = config;
	result = dataplane_apply(daemon->dataplane, &desired, err);
	daemon->applying = NULL;
	return result;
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

/* Tells the routing daemon and the fleet what is in force. */
static void advertise(struct daemon *daemon)
{
	const struct config *config = daemon->config;
	struct error err;
	json_t *digests;

	if (announce_addresses(daemon, &err))
		log_event(LOG_ERR, "%s", err.text);
	if (!daemon->fleet)
		return;
	digests = json_object();
	for (size_t i = 0; i < config->service_count; i++)
		json_object_set_new(digests, config->services[i].name,
				    json_string(dataplane_digest(daemon->dataplane, config, i)));
	fleet_report(daemon->fleet, digests);
}

int daemon_follow(struct daemon *daemon, const struct config *config, struct error *err)
{
	return dataplane_check(config, err) ?: routes_follow(daemon->routes, config, err) ?: health_follow(daemon->health, config, err);
}

int daemon_put_in_force(struct daemon *daemon, struct config *next, struct error *err)
{
	int result = daemon_follow(daemon, next, err);
	struct error ignored;

	if (!result)
		result = apply(daemon, next, err);
	if (result) {
		if (daemon->config)
			daemon_follow(daemon, daemon->config, &ignored);
		config_free(next);
		return result;
	}
	config_free(daemon->config);
	daemon->config = next;
	daemon->stale = false;
	advertise(daemon);
	return 0;
}

int daemon_combine(const struct daemon *daemon, struct config **out, struct error *err)
{
	if (daemon->fleet)
		return fleet_combine(daemon->fleet, daemon->file, out, err);
	*out = config_combine(daemon->file, daemon->file);
	return *out ? 0 : error_system(err, -ENOMEM, "cannot copy the configuration");
}

int daemon_desire(const struct daemon *daemon, struct config **out, struct error *err)
{
	return daemon_combine(daemon, out, err)
		       ?: overrides_apply(daemon->overrides, NULL, *out, err);
}

int daemon_reconcile(struct daemon *daemon, struct error *err)
{
	struct config *next;

	return daemon_desire(daemon, &next, err) ?: daemon_put_in_force(daemon, next, err);
}

void daemon_refresh(struct daemon *daemon)
{
	struct error err;
	bool failed = apply(daemon, daemon->config, &err) != 0;

	if (failed && !daemon->stale)
		log_event(LOG_ERR, "cannot update the tables, and will keep trying: %s", err.text);
	daemon->stale = failed;
	if (!failed)
		advertise(daemon);
}

void daemon_replay_history(struct daemon *daemon)
{
	for (size_t i = 0; daemon->fleet && i < fleet_history_count(daemon->fleet); i++) {
		struct dataplane_desired desired = { .history = true };
		struct config *past;
		struct error err;

		if (fleet_history(daemon->fleet, i, daemon->file, &past))
			continue;
		desired.config = past;
		if (dataplane_apply(daemon->dataplane, &desired, &err))
			log_event(LOG_WARNING, "left out an earlier membership: %s", err.text);
		config_free(past);
	}
}
