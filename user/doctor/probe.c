/* Probes every backend twice over: as clients reach it, whatever the service's check is, and with
 * that check. */
#include <stdio.h>
#include <stdlib.h>

#include "doctor/checks.h"
#include "health/health.h"

enum {
	MOST_ADDRESSES = 8, /* of one service */
	LONGEST_TIMEOUT_MS = 10000,
	BATCH_PROBES = 4000, /* forwarded ones take a port each, of about 4,500 */
};

struct round {
	struct doctor *doctor;
	const struct routes *routes;
	health_report *report;
	struct config batch;
	size_t batch_probes, passed;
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

/* Under NAT a backend is reached at its own address and port, as any host reaches it. */
static struct config_health as_translated(const struct config_service *service)
{
	bool one_port = service->ports[0].first == service->ports[0].last;
	struct config_health health;

	config_init_health(&health,
			   service->protocols[PROTOCOL_TCP] && (one_port || service->backend_port)
				   ? CHECK_TCP
				   : CHECK_NONE);
	return health;
}

/* Health checks need names that differ, so a batch's services are named "INDEX/NUMBER". */
static const char *true_name(const struct round *round, const struct config_service *part)
{
	return round->doctor->config->services[strtoul(part->name, NULL, 10)].name;
}

static void send_to_backend(const struct round *round, const struct config_service *service,
			    const struct config_backend *backend)
{
	const struct config *config = round->doctor->config;
	char more[128] = "", *to = more;
	struct next_hop hop;

	if (forward_mode(service->forward)->translates_destination) {
		finding_fix(&round->doctor->findings,
			    "ringlb doctor --backend --forward %s --port %u  # on %s",
			    forward_mode(service->forward)->name,
			    config_check_port(service, backend), ADDRESS_TEXT(&backend->address));
		return;
	}
	routes_next_hop(round->routes, config, service, backend, &hop);
	if (service->health.type != CHECK_PING)
		to += sprintf(to, " --port %u%s", service->health.port,
			      service->health.type == CHECK_TCP ? "" : " --udp");
	if (forward_mode(service->forward)->over_udp &&
	    service->gue_port != CONFIG_DEFAULT_GUE_PORT)
		to += sprintf(to, " --gue-port %u", service->gue_port);
	if (forward_mode(service->forward)->tunnel)
		sprintf(to, " --from %s",
			SOURCE_TEXT(&hop.source, hop.source.family == AF_INET
							 ? config->source4_host_bits
							 : config->source6_host_bits));
	finding_fix(&round->doctor->findings,
		    "ringlb doctor --backend --address %s --forward %s%s  # on %s",
		    ADDRESS_TEXT(&service->addresses[0]), forward_mode(service->forward)->name,
		    more, ADDRESS_TEXT(&backend->address));
}

/* True for a fault that is still to be described. Those of the route have been. */
static bool has_failed(struct round *round, const char *check, const struct config_service *service,
		       const struct config_backend *backend, const struct health_verdict *verdict)
{
	if (ROUTES_PROBLEM(round->routes, service, backend))
		return false;
	round->passed += verdict->health == HEALTH_UP;
	if (verdict->health == HEALTH_UNKNOWN)
		finding(&round->doctor->findings, LEVEL_NOTE, check, BACKEND_TEXT(backend),
			"not probed for %s: %s", true_name(round, service), verdict->reason);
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

	if (!has_failed(round, "probe", service, backend, verdict))
		return;
	finding(&round->doctor->findings, gravity(backend), "probe", BACKEND_TEXT(backend),
		"%s: %s", true_name(round, service), verdict->reason);
	send_to_backend(round, service, backend);
}

static void on_checked(void *context, const struct config_service *service,
		       const struct config_backend *backend, const struct health_verdict *verdict)
{
	struct round *round = context;

	if (!has_failed(round, "health", service, backend, verdict))
		return;
	finding(&round->doctor->findings, gravity(backend), "health", BACKEND_TEXT(backend),
		"%s: its check fails: %s", true_name(round, service), verdict->reason);
	finding_fix(&round->doctor->findings, "# mend the server there, or the service's `health`");
}

static void run_batch(struct round *round)
{
	struct error err;

	if (round->batch.service_count &&
	    health_probe_once_by(round->routes, &round->batch, round->report, round, &err))
		finding(&round->doctor->findings, LEVEL_ERROR, "probe", "", "%s", err.text);
	round->batch.service_count = round->batch_probes = 0;
}

/* The batch borrows the lists of `service`, which is the configuration's `index`-th or like it. */
static void add_probes(struct round *round, size_t index, struct config_service service)
{
	if (service.health.timeout > LONGEST_TIMEOUT_MS)
		service.health.timeout = LONGEST_TIMEOUT_MS;
	while (service.backend_count) {
		struct config_service *part = &round->batch.services[round->batch.service_count++];
		size_t room = BATCH_PROBES - round->batch_probes;

		*part = service;
		snprintf(part->name, sizeof(part->name), "%zu/%zu", index, round->batch_probes);
		if (part->backend_count > room)
			part->backend_count = room;
		service.backends += part->backend_count;
		service.backend_count -= part->backend_count;
		round->batch_probes += part->backend_count;
		if (round->batch_probes == BATCH_PROBES)
			run_batch(round);
	}
}

static void add_forwarded(struct round *round, size_t index)
{
	const struct config_service *service = &round->doctor->config->services[index];
	struct config_service one = *service;

	if (forward_mode(service->forward)->translates_destination) {
		one.health = as_translated(service);
		if (one.health.type != CHECK_NONE)
			add_probes(round, index, one);
		return;
	}
	if (service->address_count > MOST_ADDRESSES)
		finding(&round->doctor->findings, LEVEL_NOTE, "probe", service->name,
			"only the first %d of its %zu addresses are probed", MOST_ADDRESSES,
			service->address_count);
	one.health = as_a_client(service);
	one.address_count = 1;
	for (size_t a = 0; a < service->address_count && a < MOST_ADDRESSES; a++) {
		one.addresses = &service->addresses[a];
		add_probes(round, index, one);
	}
}

static void end_round(struct round *round, const char *check, const char *success)
{
	run_batch(round);
	if (round->passed)
		finding(&round->doctor->findings, LEVEL_OK, check, "", "%zu %s", round->passed,
			success);
	round->passed = 0;
}

void doctor_probe(struct doctor *doctor)
{
	const struct config *config = doctor->config;
	struct round round = { doctor, doctor->routes, .report = on_forwarded, .batch = *config };

	round.batch.service_count = 0;
	round.batch.services = calloc(BATCH_PROBES, sizeof(*round.batch.services));
	if (!round.batch.services) {
		finding(&doctor->findings, LEVEL_ERROR, "probe", "", "out of memory");
		return;
	}
	for (size_t s = 0; s < config->service_count; s++)
		add_forwarded(&round, s);
	end_round(&round, "probe", "answered through the backends, as clients go");
	round.report = on_checked;
	for (size_t s = 0; s < config->service_count; s++)
		if (config->services[s].health.type != CHECK_NONE)
			add_probes(&round, s, config->services[s]);
	end_round(&round, "health", "passed");
	free(round.batch.services);
}
