/* Makes the data plane match the desired state. Every source of change ends here. */
#include <errno.h>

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

int daemon_follow(struct daemon *daemon, const struct config *config, struct error *err)
{
	return dataplane_check(config, err) ?: parts_follow(daemon, config, err);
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
	parts_applied(daemon);
	return 0;
}

int daemon_combine(const struct daemon *daemon, struct config **out, struct error *err)
{
	if (daemon->fleet)
		return fleet_combine(daemon->fleet, daemon->file, out, err);
	*out = config_combine(daemon->file, daemon->file);
	return *out ? 0 : error_system(err, -ENOMEM, "cannot copy the configuration");
}

int daemon_desire(struct daemon *daemon, struct config **out, struct error *err)
{
	int result = daemon_combine(daemon, out, err)
			     ?: overrides_apply(daemon->overrides, NULL, *out, err);

	if (!result)
		parts_amend(daemon, *out);
	return result;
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
		parts_applied(daemon);
}

void daemon_on_change(void *context)
{
	struct daemon *daemon = context;

	if (daemon->config)
		daemon_refresh(daemon);
}
