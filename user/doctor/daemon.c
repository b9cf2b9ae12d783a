/* The daemon, the configuration, and whether each service has somewhere to send to. */
#include <errno.h>
#include <string.h>

#include "control/control.h"
#include "doctor/checks.h"
#include "lib/json_field.h"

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

json_t *doctor_running_backends(const struct doctor *doctor, const char *service)
{
	json_t *one;
	size_t i;

	json_array_foreach(json_object_get(doctor->status, "services"), i, one)
		if (!strcmp(json_field_text(one, "name"), service))
			return json_object_get(one, "backends");
	return NULL;
}

/* True if the daemon has the service, and gives none of its slots to a backend. */
static bool is_stranded(const struct doctor *doctor, const char *name)
{
	json_t *backends = doctor_running_backends(doctor, name), *backend;
	size_t i;

	json_array_foreach(backends, i, backend)
		if (json_field_number(backend, "slots"))
			return false;
	return backends;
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
	} else if (is_stranded(doctor, service->name)) {
		finding(out, LEVEL_ERROR, "service", service->name,
			"no backend is up, so new flows are dropped");
		finding_fix(out, "ringlb status  # says why each is down");
	}
}

static void check_way_of_checks(struct doctor *doctor, const struct config_service *service)
{
	if (service->health.type == CHECK_NONE || service->health.via != VIA_DIRECT ||
	    forward_mode(service->forward)->translates_destination)
		return;
	finding(&doctor->findings, LEVEL_WARNING, "check", service->name,
		"its check goes to each backend's own address, so it passes while a backend lacks "
		"the service address%s",
		forward_mode(service->forward)->tunnel ? " or does not unwrap the tunnel" : "");
	finding_fix(&doctor->findings,
		    "ringlb reload  # after adding `via: forward` to its `health`");
}

/* True if a fault of the files or the peers is about something that the sentence names. */
static bool is_reported(const struct findings *findings, const char *sentence)
{
	json_t *item;
	size_t i;

	json_array_foreach(findings->list, i, item) {
		const char *check = json_field_text(item, "check"),
			   *subject = json_field_text(item, "subject");

		if ((!strcmp(check, "files") || !strcmp(check, "peer")) &&
		    *json_field_text(item, "fix") && *subject && strstr(sentence, subject))
			return true;
	}
	return false;
}

static void note_warnings(struct doctor *doctor)
{
	const char *unready = json_field_text(doctor->status, "not_ready");
	json_t *warning;
	size_t i;

	if (*unready)
		finding(&doctor->findings, LEVEL_NOTE, "daemon", "", "is not ready: %s", unready);
	json_array_foreach(json_object_get(doctor->status, "warnings"), i, warning)
		if (json_is_string(warning) &&
		    !is_reported(&doctor->findings, json_string_value(warning)))
			finding(&doctor->findings, LEVEL_NOTE, "daemon", "", "%s",
				json_string_value(warning));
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
		check_way_of_checks(doctor, &config->services[i]);
	}
	note_drops(doctor);
	note_warnings(doctor);
}
