/* Probes every backend twice over: as clients reach it, whatever the service's check is, and with
 * that check. */
#include <stdio.h>
#include <stdlib.h>

#include "cli/doctor/checks.h"
#include "daemon/health/health.h"

enum {
	MOST_ADDRESSES = 8, /* of one service */
	LONGEST_TIMEOUT_MS = 10000,
};

struct round {
	struct doctor *doctor;
	const struct routes *routes;
	size_t passed;
};

static bool takes_any_port(const struct config_service *service)
{
	return !service->ports[0].first && service->ports[0].last == UINT16_MAX;
}

static bool serves_port(const struct config_service *service, uint16_t port)
{
	for (size_t i = 0; i < service->port_count; i++)
		if (port >= service->ports[i].first && port <= service->ports[i].last)
			return true;
	return false;
}

/* UDP and ranges of ports promise no answer, unless the service's check knows how to get one. */
static struct config_health as_a_client(const struct config_service *service)
{
	const struct config_health *own = &service->health;
	bool own_port = own->type != CHECK_NONE && own->type != CHECK_PING &&
			serves_port(service, own->port);
	bool own_udp = own->type == CHECK_DNS || own->type == CHECK_UDP;
	struct config_health health = *own;

	if (service->protocols[PROTOCOL_TCP] && own_port && !own_udp) {
		config_init_health(&health, CHECK_TCP);
		health.port = own->port;
	} else if (service->protocols[PROTOCOL_TCP] && !takes_any_port(service) &&
		   service->ports[0].first == service->ports[0].last) {
		config_init_health(&health, CHECK_TCP);
		health.port = service->ports[0].first;
	} else if (!own_port || !own_udp) {
		config_init_health(&health, CHECK_PING);
	}
	health.via = VIA_FORWARD;
	return health;
}

/* Health checks need names that differ, so a trial's services are named "INDEX/ADDRESS". */
static const char *true_name(const struct round *round, const struct config_service *trial)
{
	return round->doctor->config->services[strtoul(trial->name, NULL, 10)].name;
}

static void send_to_backend(const struct round *round, const struct config_service *service,
			    const struct config_backend *backend)
{
	char more[128] = "", *to = more;
	struct next_hop hop;

	routes_next_hop(round->routes, round->doctor->config, service, backend, &hop);
	if (service->health.type != CHECK_PING)
		to += sprintf(to, " --port %u%s", service->health.port,
			      service->health.type == CHECK_TCP ? "" : " --udp");
	if (service->forward == FORWARD_GUE && service->gue_port != CONFIG_DEFAULT_GUE_PORT)
		to += sprintf(to, " --gue-port %u", service->gue_port);
	if (service->forward != FORWARD_L2)
		sprintf(to, " --from %s", ADDRESS_TEXT(&hop.source));
	finding_fix(&round->doctor->findings,
		    "ringlb doctor --backend --address %s --forward %s%s  # on %s",
		    ADDRESS_TEXT(&service->addresses[0]), config_forward_names[service->forward],
		    more, ADDRESS_TEXT(&backend->address));
}

/* True for a fault that is still to be described. Those of the route have been. */
static bool has_failed(struct round *round, const char *check, const struct config_service *service,
		       const struct config_backend *backend, const struct health_verdict *verdict)
{
	if (routes_problem(round->routes, service, backend))
		return false;
	round->passed += verdict->health == HEALTH_UP;
	if (verdict->health == HEALTH_UNKNOWN)
		finding(&round->doctor->findings, LEVEL_NOTE, check,
			ADDRESS_TEXT(&backend->address), "not probed for %s: %s",
			true_name(round, service), verdict->reason);
	return verdict->health == HEALTH_DOWN;
}

static enum level gravity(const struct config_backend *backend)
{
	return backend->drain || !backend->weight ? LEVEL_WARNING : LEVEL_ERROR;
}

static void on_forwarded(void *context, const struct config_service *service,
			 const struct config_backend *backend, const struct health_verdict *verdict)
{
	struct round *round = context;
	char port[16] = "";

	if (!has_failed(round, "probe", service, backend, verdict))
		return;
	if (service->health.type != CHECK_PING)
		snprintf(port, sizeof(port), " port %u", service->health.port);
	finding(&round->doctor->findings, gravity(backend), "probe",
		ADDRESS_TEXT(&backend->address), "%s: %s to %s%s over %s: %s",
		true_name(round, service), config_check_names[service->health.type],
		ADDRESS_TEXT(&service->addresses[0]), port, config_forward_names[service->forward],
		verdict->reason);
	send_to_backend(round, service, backend);
}

static void on_checked(void *context, const struct config_service *service,
		       const struct config_backend *backend, const struct health_verdict *verdict)
{
	struct round *round = context;

	if (!has_failed(round, "health", service, backend, verdict))
		return;
	finding(&round->doctor->findings, gravity(backend), "health",
		ADDRESS_TEXT(&backend->address), "%s: its %s check fails: %s",
		true_name(round, service), config_check_names[service->health.type],
		verdict->reason);
	finding_fix(&round->doctor->findings, "# mend the server there, or the service's `health`");
}

/* `trial` borrows from the configuration, and gets a service for each address to be probed. */
static void plan_forwarded(struct doctor *doctor, struct config *trial)
{
	trial->service_count = 0;
	for (size_t s = 0; s < doctor->config->service_count; s++) {
		const struct config_service *service = &doctor->config->services[s];

		if (service->address_count > MOST_ADDRESSES)
			finding(&doctor->findings, LEVEL_NOTE, "probe", service->name,
				"only the first %d of its %zu addresses are probed", MOST_ADDRESSES,
				service->address_count);
		for (size_t a = 0; a < service->address_count && a < MOST_ADDRESSES; a++) {
			struct config_service *copy = &trial->services[trial->service_count++];

			*copy = *service;
			snprintf(copy->name, sizeof(copy->name), "%zu/%zu", s, a);
			copy->addresses = &service->addresses[a];
			copy->address_count = 1;
			copy->health = as_a_client(service);
		}
	}
}

static void plan_checks(const struct config *config, struct config *trial)
{
	trial->service_count = config->service_count;
	for (size_t s = 0; s < config->service_count; s++) {
		trial->services[s] = config->services[s];
		snprintf(trial->services[s].name, sizeof(trial->services[s].name), "%zu", s);
	}
}

static void run_round(struct round *round, struct config *trial, bool forwarded)
{
	const char *check = forwarded ? "probe" : "health";
	struct findings *out = &round->doctor->findings;
	struct error err;

	for (size_t s = 0; s < trial->service_count; s++)
		if (trial->services[s].health.timeout > LONGEST_TIMEOUT_MS)
			trial->services[s].health.timeout = LONGEST_TIMEOUT_MS;
	round->passed = 0;
	if (health_probe_once(trial, forwarded ? on_forwarded : on_checked, round, &err))
		finding(out, LEVEL_ERROR, check, "", "%s", err.text);
	else if (round->passed)
		finding(out, LEVEL_OK, check, "", "%zu %s", round->passed,
			forwarded ? "answered through the backends, as clients go" : "passed");
}

void doctor_probe(struct doctor *doctor, const struct routes *routes)
{
	struct round round = { doctor, routes, 0 };
	struct config trial = *doctor->config;

	trial.services = calloc(trial.service_count * MOST_ADDRESSES + 1, sizeof(*trial.services));
	if (!trial.services) {
		finding(&doctor->findings, LEVEL_ERROR, "probe", "", "out of memory");
		return;
	}
	plan_forwarded(doctor, &trial);
	run_round(&round, &trial, true);
	plan_checks(doctor->config, &trial);
	run_round(&round, &trial, false);
	free(trial.services);
}
