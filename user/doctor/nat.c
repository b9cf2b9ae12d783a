/* What only NAT can lack: the backends' replies, and source ports. */
#include <string.h>

#include "dataplane/nat/nat.h"
#include "doctor/checks.h"
#include "doctor/echo.h"
#include "lib/host_ports.h"
#include "lib/json_field.h"
#include "lib/text.h"

enum {
	SEVERAL = 3,
	FEW_PORTS = 5000,
	HIGH_PERCENT = 80
};

static void advise_ports(struct findings *out)
{
	finding_fix(out, "ringlb reload  # after adding an address to `nat_source`; each brings as "
			 "many ports again");
}

static void check_host_ports(struct doctor *doctor)
{
	uint32_t ports = nat_ports_of_host();

	if (ports >= FEW_PORTS) {
		finding(&doctor->findings, LEVEL_OK, "ports", "",
			"%u for each source address and backend", ports);
		return;
	}
	finding(&doctor->findings, ports ? LEVEL_WARNING : LEVEL_ERROR, "ports", "",
		"this host's own range leaves %u source ports, so each backend can have only that "
		"many connections from each address",
		ports);
	finding_fix(&doctor->findings,
		    "sysctl -w net.ipv4.ip_local_port_range='32768 60999' && ringlb reload");
}

static void advise_replies(struct doctor *doctor, const struct config_service *service,
			   const struct config_backend *backend)
{
	struct address own = routes_source(doctor->routes, backend);

	if (forward_mode(service->forward)->translates_source)
		finding_fix(&doctor->findings,
			    "ip route get NAT_SOURCE  # on %s; it must lead to this host",
			    ADDRESS_TEXT(&backend->address));
	else
		finding_fix(&doctor->findings,
			    "ip route replace default via %s  # on %s; or use `forward: fullnat`",
			    routes_is_on_link(doctor->routes, backend)
				    ? ADDRESS_TEXT(&own)
				    : "A_ROUTER_THAT_USES_THIS_HOST",
			    ADDRESS_TEXT(&backend->address));
}

/* The configuration's backend for one in the daemon's status; NULL if it has none. */
static const struct config_backend *configured(const struct config_service *service,
					       const json_t *running)
{
	struct endpoint endpoint = { .port = json_field_number(running, "port") };
	struct config_backend *backend;
	struct error ignored;

	if (address_parse(json_field_text(running, "address"), &endpoint.address))
		return NULL;
	return config_pick_backend(service, &endpoint, &backend, &ignored) ? NULL : backend;
}

static bool is_unanswered(const json_t *nat)
{
	return json_field_number(nat, "unanswered") && !json_field_number(nat, "answered");
}

/* Records of earlier connections linger, so a way back that has just gone leaves both kinds. */
static void check_answers(struct doctor *doctor, const struct config_service *service,
			  const json_t *running)
{
	const json_t *nat = json_object_get(running, "nat");
	json_int_t unanswered = json_field_number(nat, "unanswered");
	const struct config_backend *backend =
		is_unanswered(nat) || unanswered >= SEVERAL ? configured(service, running) : NULL;

	if (!backend)
		return;
	finding(&doctor->findings, is_unanswered(nat) ? LEVEL_ERROR : LEVEL_WARNING, "replies",
		BACKEND_TEXT(backend),
		"%s: no reply to %lld new connection%s has come through this balancer%s",
		service->name, unanswered, plural(unanswered),
		is_unanswered(nat)
			? ""
			: ", though others had one; the way back has changed, or it is overloaded");
	advise_replies(doctor, service, backend);
}

/* True if it is short of ports. */
static bool check_ports(struct doctor *doctor, const struct config_service *service,
			const json_t *running)
{
	const json_t *nat = json_object_get(running, "nat");
	json_int_t used = json_field_number(nat, "ports_used"),
		   ports = json_field_number(nat, "ports");
	const struct config_backend *backend =
		ports && 100 * used >= HIGH_PERCENT * ports ? configured(service, running) : NULL;

	if (!backend)
		return false;
	finding(&doctor->findings, used >= ports ? LEVEL_ERROR : LEVEL_WARNING, "ports",
		BACKEND_TEXT(backend),
		"%s: %lld of %lld source ports are in use; with none left, new connections are "
		"dropped",
		service->name, used, ports);
	advise_ports(&doctor->findings);
	return true;
}

static bool takes_any_of(const struct config_service *service, struct config_range ports)
{
	for (size_t i = 0; i < service->port_count; i++)
		if (service->ports[i].first <= ports.last && service->ports[i].last >= ports.first)
			return true;
	return false;
}

/* The address of the service that this host also sends to its backends from, or NULL. */
static const struct address *find_shared(const struct doctor *doctor,
					 const struct config_service *service)
{
	for (size_t b = 0; b < service->backend_count; b++) {
		struct address source = routes_source(doctor->routes, &service->backends[b]);

		for (size_t a = 0;
		     routes_is_service(doctor->routes, &source) && a < service->address_count; a++)
			if (address_equal(&source, &service->addresses[a]))
				return &service->addresses[a];
	}
	return NULL;
}

static void check_shared_address(struct doctor *doctor, const struct config_service *service,
				 struct config_range own)
{
	const struct address *shared =
		takes_any_of(service, own) ? find_shared(doctor, service) : NULL;

	if (!shared)
		return;
	finding(&doctor->findings, LEVEL_ERROR, "ports", ADDRESS_TEXT(shared),
		"%s takes ports between %u and %u of the address that this host itself sends from, "
		"and so the replies to its connections and probes",
		service->name, own.first, own.last);
	finding_fix(&doctor->findings,
		    "ringlb reload  # after giving %s fewer ports, or an address of its own",
		    service->name);
}

void doctor_check_nat(struct doctor *doctor)
{
	json_int_t dropped =
		json_field_number(json_object_get(doctor->status, "drops"), "nat_no_port");
	bool uses_ports = false, short_now = false;
	struct config_range own;

	host_ports_own(&own.first, &own.last);
	for (size_t s = 0; s < doctor->config->service_count; s++) {
		const struct config_service *service = &doctor->config->services[s];
		const struct forward_mode *mode = forward_mode(service->forward);
		json_t *backends = mode->translates_destination
					   ? doctor_running_backends(doctor, service->name)
					   : NULL,
		       *running;
		size_t i;

		uses_ports |= mode->translates_source;
		if (mode->translates_destination)
			check_shared_address(doctor, service, own);
		json_array_foreach(backends, i, running) {
			check_answers(doctor, service, running);
			short_now |= check_ports(doctor, service, running);
		}
	}
	if (uses_ports)
		check_host_ports(doctor);
	if (!uses_ports || !dropped || short_now)
		return;
	finding(&doctor->findings, LEVEL_WARNING, "ports", "",
		"%lld packets have been dropped for lack of a source port", dropped);
	advise_ports(&doctor->findings);
}

static bool is_heard(const struct echo_target *target)
{
	return target->stranger_heard;
}

static void send_both(struct echo *echo, const struct echo_target *target, int attempt)
{
	(void)attempt;
	echo_send(echo, target, 0);
	echo_send_as_stranger(echo, target);
}

/* Real connections, if all fare alike, tell more than a probe: their clients may have routes of
 * their own. */
static bool has_evidence(const struct doctor *doctor, const struct config_service *service,
			 const struct config_backend *backend)
{
	json_t *running;
	size_t i;

	json_array_foreach(doctor_running_backends(doctor, service->name), i, running) {
		const json_t *nat = json_object_get(running, "nat");

		if (!strcmp(json_field_text(running, "address"), ADDRESS_TEXT(&backend->address)) &&
		    !json_field_number(nat, "answered") != !json_field_number(nat, "unanswered"))
			return true;
	}
	return false;
}

static void add_targets(const struct doctor *doctor, struct echo *echo,
			const struct config_service *service)
{
	const struct forward_mode *mode = forward_mode(service->forward);

	for (size_t i = 0; mode->translates_destination && !mode->translates_source &&
			   i < service->backend_count && !echo->left_out;
	     i++) {
		const struct config_backend *backend = &service->backends[i];
		struct echo_target *target = NULL;

		if (!ROUTES_PROBLEM(doctor->routes, service, backend) &&
		    !has_evidence(doctor, service, backend))
			target = echo_add(echo, backend);
		if (target)
			target->service = service;
	}
}

void doctor_probe_replies(struct doctor *doctor)
{
	struct echo echo;
	size_t heard = 0;

	echo_init(&echo, doctor->routes);
	for (size_t i = 0; i < doctor->config->service_count; i++)
		add_targets(doctor, &echo, &doctor->config->services[i]);
	echo_run(&echo, send_both, is_heard);
	for (size_t i = 0; i < echo.count; i++) {
		const struct echo_target *target = &echo.targets[i];

		heard += target->stranger_heard;
		if (target->stranger_heard || !target->largest)
			continue;
		finding(&doctor->findings, LEVEL_ERROR, "replies",
			ADDRESS_TEXT(&target->backend->address),
			"%s: its replies to distant clients miss this balancer, which has to "
			"translate them",
			target->service->name);
		advise_replies(doctor, target->service, target->backend);
	}
	if (heard)
		finding(&doctor->findings, LEVEL_OK, "replies", "",
			"those of %zu backend%s come through this host", heard, plural(heard));
	echo_close(&echo);
}
