/* The daemon, the configuration, and whether each service has somewhere to send to. */
#include <errno.h>
#include <string.h>

#include "control/control.h"
#include "doctor/checks.h"
#include "lib/json_field.h"
#include "net/route_query.h"

static int ask(const struct doctor *doctor, const char *command, json_t **reply, struct error *err)
{
	json_t *request = json_pack("{ss}", "command", command);
	int result = control_ask(doctor->run_dir, request, reply, err);

	json_decref(request);
	return result;
}

static void fetch_status(struct doctor *doctor)
{
	struct findings *out = &doctor->findings;
	struct error err;
	json_t *status;
	int result = ask(doctor, "status", &status, &err);

	if (!result) {
		doctor->status = status;
		finding(out, LEVEL_OK, "daemon", "", "answers in %s", doctor->run_dir);
	} else if (result == -ECONNREFUSED) {
		finding(out, LEVEL_WARNING, "daemon", "",
			"not running in %s, so no backend is checked and no change applied",
			doctor->run_dir);
		finding_fix(out, "systemctl start ringlb  # or: ringlb run -c FILE");
	} else if (doctor->privileged) {
		finding(out, LEVEL_ERROR, "daemon", "", "%s", err.text);
		finding_fix(out, "systemctl restart ringlb  # forwarding goes on meanwhile");
	}
}

static int fetch_config(struct doctor *doctor, struct error *err)
{
	json_t *reply, *yaml;
	int result = ask(doctor, "config", &reply, err);

	if (result)
		return result;
	yaml = json_object_get(reply, "yaml");
	result = config_parse_printed("the daemon's configuration", json_string_value(yaml) ?: "",
				      &doctor->config, err);
	json_decref(reply);
	return result;
}

void doctor_check_daemon(struct doctor *doctor, const char *path)
{
	struct findings *out = &doctor->findings;
	struct error err;

	fetch_status(doctor);
	if (!path && !doctor->status)
		path = CONFIG_DEFAULT_PATH;
	if (!(path ? config_load(path, &doctor->config, &err) : fetch_config(doctor, &err))) {
		finding(out, LEVEL_OK, "config", "", "checking %s",
			path ?: "the configuration in force");
		return;
	}
	doctor->config = NULL;
	finding(out, LEVEL_ERROR, "config", "", "%s", err.text);
	finding_fix(out, "ringlb check -c %s  # after mending the file, or name another with -c",
		    SHELL_WORD(path ?: CONFIG_DEFAULT_PATH));
}

static bool has_taker(const struct config_service *service)
{
	for (size_t i = 0; i < service->backend_count; i++)
		if (service->backends[i].weight && !service->backends[i].drain)
			return true;
	return false;
}

/* True if the daemon has the service, and gives none of its slots to a backend. */
static bool is_stranded(const json_t *status, const char *name)
{
	json_t *service, *backend;
	size_t i, j;

	json_array_foreach(json_object_get(status, "services"), i, service) {
		if (strcmp(json_field_text(service, "name"), name))
			continue;
		json_array_foreach(json_object_get(service, "backends"), j, backend)
			if (json_field_number(backend, "slots"))
				return false;
		return true;
	}
	return false;
}

static void check_takers(struct doctor *doctor, const struct config_service *service)
{
	struct findings *out = &doctor->findings;
	bool more_in_etcd = doctor->config->etcd.endpoint_count;

	if (!has_taker(service) && !more_in_etcd) {
		finding(out, LEVEL_ERROR, "service", service->name,
			"no backend is enabled and has a weight, so new flows are dropped");
		finding_fix(
			out,
			"ringlb backend add %s ADDRESS  # or `backend enable`, `backend weight`",
			SHELL_WORD(service->name));
	} else if (is_stranded(doctor->status, service->name)) {
		finding(out, LEVEL_ERROR, "service", service->name,
			"no backend is up, so new flows are dropped");
		finding_fix(out, "ringlb status  # says why each is down");
	}
}

/* The XDP program passes ARP and neighbour discovery to the kernel, which answers only for its
 * own addresses. */
static void check_attraction(struct doctor *doctor, const struct address *address)
{
	const struct nic *nic;
	struct route route;

	route_query(doctor->nics.socket, address, &(struct address){ 0 }, &route);
	nic = nics_find(&doctor->nics, route.exits[0].ifindex);
	if (!route.on_link || !nic || doctor->config->announce_table)
		return;
	finding(&doctor->findings, LEVEL_WARNING, "address", ADDRESS_TEXT(address),
		"is on %s's subnet, but this host does not have it and answers no %s for it; only "
		"a route to this host brings traffic",
		nic->name, address->family == AF_INET ? "ARP" : "neighbour discovery");
	finding_fix(&doctor->findings, "ip address add %s dev %s%s", ADDRESS_TEXT(address),
		    SHELL_WORD(nic->name), address->family == AF_INET ? "" : " preferred_lft 0");
}

static void note_drops(struct doctor *doctor)
{
	const char *reason;
	json_t *count;

	json_object_foreach(json_object_get(doctor->status, "drops"), reason, count) {
		if (!json_integer_value(count))
			continue;
		finding(&doctor->findings, LEVEL_NOTE, "drops", reason, "%lld packets so far",
			json_integer_value(count));
		finding_fix(&doctor->findings, "ringlb trace --drops  # shows any that follow");
	}
}

void doctor_check_services(struct doctor *doctor)
{
	const struct config *config = doctor->config;

	if (!config->service_count && !config->etcd.endpoint_count) {
		finding(&doctor->findings, LEVEL_ERROR, "service", "", "there is no service");
		finding_fix(&doctor->findings, "ringlb reload  # after adding one to the file");
	}
	for (size_t i = 0; i < config->service_count; i++) {
		check_takers(doctor, &config->services[i]);
		for (size_t a = 0; a < config->services[i].address_count; a++)
			check_attraction(doctor, &config->services[i].addresses[a]);
	}
	note_drops(doctor);
}
