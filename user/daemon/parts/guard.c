/* Reports the lists that are in force. The data plane enforces them: see dataplane/guard/guard.h.
 */
#include <stdio.h>

#include "daemon/metrics/exposition.h"
#include "daemon/state.h"
#include "lib/json_field.h"
#include "lib/text.h"

static void add_list(json_t *guards, const char *key, const struct config_list *list)
{
	if (list->prefixes)
		json_object_set_new(guards, key, json_integer(list->prefixes->count));
}

static json_t *describe(const struct config_list *allow, const struct config_list *deny)
{
	json_t *guards = json_object();

	add_list(guards, "allow", allow);
	add_list(guards, "deny", deny);
	return guards;
}

static bool admits_nobody(const struct config_list *allow)
{
	return allow->prefixes && !allow->prefixes->count;
}

static void add_service(json_t *services, const struct config_service *service,
			struct snapshot *snapshot)
{
	const struct config_rate_limit *limit = &service->rate_limit;
	json_t *guards;

	if (!service->allow.prefixes && !service->deny.prefixes && !limit->new_flows)
		return;
	guards = describe(&service->allow, &service->deny);
	if (limit->new_flows)
		json_object_set_new(
			guards, "rate_limit",
			json_pack("{si si}", "new_flows", limit->new_flows, "burst", limit->burst));
	json_object_set_new(services, service->name, guards);
	if (admits_nobody(&service->allow))
		snapshot_warn(snapshot, "the allow list of service %s is empty, and admits nobody",
			      QUOTED(service->name));
}

static void add_metric(struct evbuffer *out, const char *key, json_t *guards)
{
	char name[32];
	const char *service;
	json_t *own;

	snprintf(name, sizeof(name), "%s_prefixes", key);
	metric_head(out, name, "Networks in the list; with no service, in that of all services.");
	if (json_object_get(guards, key))
		metric_labelled(out, name, "service", "", json_field_number(guards, key));
	json_object_foreach(json_object_get(guards, "services"), service, own)
		if (json_object_get(own, key))
			metric_labelled(out, name, "service", service, json_field_number(own, key));
}

static void report(struct daemon *daemon, void *self, struct snapshot *snapshot)
{
	const struct config *config = daemon->config;
	json_t *guards = describe(&config->allow, &config->deny), *services = json_object();

	(void)self;
	for (size_t i = 0; i < config->service_count; i++)
		add_service(services, &config->services[i], snapshot);
	if (admits_nobody(&config->allow))
		snapshot_warn(snapshot,
			      "the allow list is empty, and admits nobody to any service");
	if (!json_object_size(guards) && !json_object_size(services)) {
		json_decref(services);
		json_decref(guards);
		return;
	}
	json_object_set_new(guards, "services", services);
	add_metric(snapshot->metrics, "allow", guards);
	add_metric(snapshot->metrics, "deny", guards);
	snapshot_add_section(snapshot, "guards", guards);
}

const struct part part_guard = { .report = report };
