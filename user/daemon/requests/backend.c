/* The `backend` requests: runtime changes on top of the file. */
#include <errno.h>
#include <stdio.h>

#include "daemon/state.h"
#include "lib/log.h"
#include "lib/text.h"

static void log_change(const char *command, const struct override_change *change)
{
	const struct endpoint *backend = &change->backend;
	char weight[16] = "";

	if (change->weight >= 0)
		snprintf(weight, sizeof(weight), " %d", change->weight);
	log_event(LOG_NOTICE, "%s%s%s%s%s%s", command, *change->service ? " " : "", change->service,
		  backend->address.family ? " " : "",
		  backend->address.family ? ENDPOINT_TEXT(&backend->address, backend->port) : "",
		  weight);
}

static bool takes_new_flows(const struct daemon *daemon, const char *name)
{
	const struct config_service *service = config_find_service(daemon->config, name);
	struct backend_report report = { 0 };

	for (size_t i = 0; service && !report.slots && i < service->backend_count; i++)
		dataplane_backend_report(daemon->dataplane, service - daemon->config->services, i,
					 &report);
	return report.slots;
}

static void warn_of_empty_service(const char *name, struct control_reply *reply)
{
	struct error warning;

	error_set(&warning, 0,
		  "that was the last backend of service %s to take new connections; they are "
		  "dropped until another is enabled, added or recovers",
		  QUOTED(name));
	log_event(LOG_WARNING, "%s", warning.text);
	control_notice(reply, warning.text);
}

static int put_in_force(struct daemon *daemon, struct override_change *change,
			struct error *unsaved, struct error *err)
{
	json_t *overrides = NULL;
	struct config *next;
	int result = daemon_combine(daemon, &next, err);

	if (result)
		return result;
	result = overrides_change(daemon->overrides, change, next, daemon->config, &overrides, err)
			 ?: daemon_complete(daemon, overrides, change, next, err);
	if (result)
		config_free(next);
	else
		result = daemon_set_overrides(daemon, overrides, next, unsaved, err);
	json_decref(overrides);
	return result;
}

static int change_backend(struct daemon *daemon, const struct request *request,
			  enum override_verb verb, struct control_reply *reply, struct error *err)
{
	struct override_change change = { .verb = verb,
					  .service = request->service,
					  .name = request->name,
					  .backend = request_backend(request),
					  .weight = request->weight,
					  .backup = request->backup };
	bool took_new_flows = takes_new_flows(daemon, request->service);
	struct error unsaved;
	int result = put_in_force(daemon, &change, &unsaved, err);

	if (result)
		return result;
	log_change(request_name(request->command), &change);
	control_notice(reply, unsaved.text);
	if (took_new_flows && !takes_new_flows(daemon, request->service))
		warn_of_empty_service(request->service, reply);
	return 0;
}

int request_backend_add(struct daemon *daemon, const struct request *request,
			struct control_reply *reply, struct error *err)
{
	return change_backend(daemon, request, OVERRIDE_ADD, reply, err);
}

int request_backend_remove(struct daemon *daemon, const struct request *request,
			   struct control_reply *reply, struct error *err)
{
	return change_backend(daemon, request, OVERRIDE_REMOVE, reply, err);
}

int request_backend_drain(struct daemon *daemon, const struct request *request,
			  struct control_reply *reply, struct error *err)
{
	return change_backend(daemon, request, OVERRIDE_DRAIN, reply, err);
}

int request_backend_enable(struct daemon *daemon, const struct request *request,
			   struct control_reply *reply, struct error *err)
{
	return change_backend(daemon, request, OVERRIDE_ENABLE, reply, err);
}

int request_backend_weight(struct daemon *daemon, const struct request *request,
			   struct control_reply *reply, struct error *err)
{
	return change_backend(daemon, request, OVERRIDE_WEIGHT, reply, err);
}

int request_backend_reset(struct daemon *daemon, const struct request *request,
			  struct control_reply *reply, struct error *err)
{
	return change_backend(daemon, request, OVERRIDE_RESET, reply, err);
}

/* What a drain waits for. A backend that is gone gets an empty reply. */
int request_backend_outlook(struct daemon *daemon, const struct request *request,
			    struct control_reply *reply, struct error *err)
{
	const struct config_service *service =
		config_find_service(daemon->config, request->service);
	const struct endpoint endpoint = request_backend(request);
	struct config_backend *backend;
	struct backend_report report;
	struct drain_outlook outlook;
	size_t index;
	int result;

	if (!service)
		return daemon_no_service(request->service, err);
	result = config_pick_backend(service, &endpoint, &backend, err);
	if (result || backend->guest)
		return result == -ENOENT ? 0 : result;
	index = service - daemon->config->services;
	dataplane_backend_report(daemon->dataplane, index, backend - service->backends, &report);
	flow_drain_outlook(daemon->dataplane, index, backend - service->backends, &outlook);
	reply->result = snapshot_describe_drain(&outlook);
	control_set(reply, "draining", json_boolean(report.state == BACKEND_DRAINING));
	control_set(reply, "packets",
		    json_integer((json_int_t)report.packets + (json_int_t)report.returned_packets));
	return 0;
}
