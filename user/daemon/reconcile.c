/* Makes the data plane match the desired state. Every source of change ends here. */
#include <errno.h>

#include "daemon/parts/path.h"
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
	out->open_flows = verdict.open_flows;
	interfaces_next_hop(&daemon->interfaces, daemon->applying, service, backend, &out->hop);
	path_limit_mtu(daemon, &backend->address, &out->hop);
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
	struct dataplane_desired desired = { .config = config,
					     .describe = describe,
					     .serve_queries = serve_queries,
					     .context = daemon };
	int result;

	desired.mac_count = interfaces_macs(&daemon->interfaces, config, &desired.macs);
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
	if (daemon->replaced)
		*daemon->replaced = daemon->config;
	else
		config_free(daemon->config);
	daemon->replaced = NULL;
	daemon->config = next;
	json_decref(daemon->override_notes);
	daemon->override_notes = json_incref(daemon->next_override_notes);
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

int daemon_complete(struct daemon *daemon, json_t *overrides, const struct override_change *change,
		    struct config *config, struct error *err)
{
	int result;

	json_decref(daemon->next_override_notes);
	daemon->next_override_notes = json_array();
	result =
		overrides_apply_noting(overrides, change, config, daemon->next_override_notes, err);
	if (!result)
		parts_amend(daemon, config);
	return result;
}

int daemon_desire(struct daemon *daemon, struct config **out, struct error *err)
{
	return daemon_combine(daemon, out, err)
		       ?: daemon_complete(daemon, daemon->overrides, NULL, *out, err);
}

int daemon_reconcile(struct daemon *daemon, struct error *err)
{
	struct config *next;

	return daemon_desire(daemon, &next, err) ?: daemon_put_in_force(daemon, next, err);
}

int daemon_apply_again(struct daemon *daemon, struct error *err)
{
	int result = apply(daemon, daemon->config, err);

	daemon->stale = result != 0;
	if (!result)
		parts_applied(daemon);
	return result;
}

void daemon_refresh(struct daemon *daemon)
{
	bool was_stale = daemon->stale;
	struct error err;

	if (daemon_apply_again(daemon, &err) && !was_stale)
		log_event(LOG_ERR, "cannot update the tables, and will keep trying: %s", err.text);
}

void daemon_on_change(void *context)
{
	struct daemon *daemon = context;

	if (daemon->config)
		daemon_refresh(daemon);
}
