/* The way from this balancer to each backend: route, neighbour, device and MTU. */
#include <errno.h>
#include <net/ethernet.h>
#include <stdlib.h>

#include "doctor/checks.h"
#include "lib/clock.h"
#include "net/route_query.h"

enum {
	NEIGHBOUR_PATIENCE_MS = 1500, /* outlasts one lost request */
	TURN_MS = 50,
};

/* What is reported once, however many backends share it. Padding is zero. */
struct topic {
	enum {
		TOPIC_PATH,
		TOPIC_LINK,
		TOPIC_EGRESS,
		TOPIC_REPLIES,
		TOPIC_SOURCE,
		TOPIC_MTU
	} kind;
	uint32_t numbers[3];
	struct address address;
	uint8_t padding[3];
};

struct survey {
	struct doctor *doctor;
	struct item_set topics;
	size_t resolved, unresolved;
};

static bool is_news(struct survey *survey, const struct topic *topic)
{
	if (item_set_find(&survey->topics, topic))
		return false;
	item_set_obtain(&survey->topics, topic, sizeof(*topic));
	return true;
}

static void report_problem(struct doctor *doctor, const struct config_service *service,
			   const struct config_backend *backend, const char *problem)
{
	const char *address = ADDRESS_TEXT(&backend->address);
	struct findings *out = &doctor->findings;
	struct route route;

	route_query_in(doctor->nics.socket, routes_vrf(doctor->routes, backend), &backend->address,
		       &(struct address){ 0 }, &route);
	if (route.type == RTN_LOCAL) {
		finding(out, LEVEL_ERROR, "route", address, "%s", problem);
		finding_fix(out, "ringlb backend remove %s %s", SHELL_WORD(service->name),
			    SHELL_WORD(BACKEND_TEXT(backend)));
	} else if (!route.exit_count) {
		finding(out, LEVEL_ERROR, "route", address, "%s", problem);
		finding_fix(out, "ip route replace %s via GATEWAY", address);
	} else if (forward_mode(service->forward)->same_link && !route.on_link &&
		   !backend->has_mac) {
		finding(out, LEVEL_ERROR, "route", address, "%s", problem);
		finding_fix(out, "ringlb reload  # after setting `forward: ipip` for %s",
			    service->name);
	} else {
		finding(out, LEVEL_ERROR, "neighbour", address, "%s", problem);
		finding_fix(out, "ping -c 1 %s  # must get an answer",
			    ADDRESS_TEXT(&route.exits[0].address));
	}
}

uint32_t doctor_largest_client_packet(const struct doctor *doctor)
{
	uint32_t largest = doctor->ingress_count ? 0 : ETHERMTU;

	for (size_t i = 0; i < doctor->ingress_count; i++)
		if (doctor->ingresses[i].nic->mtu > largest)
			largest = doctor->ingresses[i].nic->mtu;
	return largest < ETHERMTU ? largest : ETHERMTU;
}

static void check_mtu(struct survey *survey, const struct nic *nic, uint32_t mtu, uint32_t tunnel)
{
	struct doctor *doctor = survey->doctor;
	struct findings *out = &doctor->findings;
	uint32_t needed = ETHERMTU + tunnel;

	if (!is_news(survey,
		     &(struct topic){ TOPIC_MTU, .numbers = { nic->ifindex, mtu, tunnel } }))
		return;
	if (mtu >= doctor_largest_client_packet(doctor) + tunnel) {
		finding(out, LEVEL_OK, "mtu", nic->name, "%u has room for %s", mtu,
			tunnel ? "the tunnel" : "clients' packets");
		return;
	}
	finding(out, LEVEL_WARNING, "mtu", nic->name,
		"MTU %u less %u bytes of tunnel leaves %d: larger packets get an ICMP error, and "
		"uploads stall where that is filtered",
		mtu, tunnel, (int)(mtu - tunnel));
	if (nic->mtu < needed)
		finding_fix(out, "ip link set dev %s mtu %u  # and on every hop to the backends",
			    SHELL_WORD(nic->name), needed);
	else
		finding_fix(out, "# if the path allows, raise %s to %u",
			    doctor->config->mtu ? "`mtu` in the file" : "the route's MTU", needed);
}

/* True if frames that this ingress takes leave by it too. */
static bool turns_round(const struct survey *survey, const struct nic *ingress,
			const struct config_backend *backend, const struct next_hop *hop)
{
	const struct nic *egress = nics_find(&survey->doctor->nics, hop->ifindex);
	struct next_hop higher = *hop;

	return ingress == egress || (egress && nic_is_port_of(ingress, egress)) ||
	       routes_leave_by(survey->doctor->routes, backend, ingress->ifindex, &higher);
}

/* A card with a native program of its own takes redirected frames. */
static void check_egress(struct survey *survey, const struct config_service *service,
			 const struct config_backend *backend, const struct next_hop *hop)
{
	struct doctor *doctor = survey->doctor;
	const struct nic *nic = nics_find(&doctor->nics, hop->ifindex);
	bool redirected = false, attached = false, has_program = false;

	for (size_t i = 0; i < doctor->ingress_count; i++) {
		bool same = turns_round(survey, doctor->ingresses[i].nic, backend, hop);

		attached |= same;
		has_program |= same && doctor->ingresses[i].native;
		redirected |= !same && doctor->ingresses[i].native;
	}
	if (!nic)
		return;
	if (!attached && forward_mode(service->forward)->translates_destination) {
		if (!is_news(survey, &(struct topic){ TOPIC_REPLIES, .numbers = { nic->ifindex } }))
			return;
		finding(&doctor->findings, LEVEL_ERROR, "replies", nic->name,
			"is not attached, but the replies of %s arrive on it and need translating",
			BACKEND_TEXT(backend));
		finding_fix(&doctor->findings, "ringlb attach %s  # and list it in `interfaces`",
			    SHELL_WORD(nic->name));
	} else if (redirected &&
		   is_news(survey, &(struct topic){ TOPIC_EGRESS, .numbers = { nic->ifindex } })) {
		if (!has_program)
			doctor_check_egress(doctor, nic);
		doctor_check_egress_queues(doctor, nic);
	}
}

static void check_source(struct survey *survey, const struct config_service *service,
			 const struct config_backend *backend)
{
	struct address source = routes_source(survey->doctor->routes, backend);
	struct findings *out = &survey->doctor->findings;
	const struct nic *nic =
		nics_find(&survey->doctor->nics, routes_device(survey->doctor->routes, backend));

	if (forward_mode(service->forward)->translates_destination || !nic ||
	    !routes_is_service(survey->doctor->routes, &source) ||
	    !is_news(survey, &(struct topic){ TOPIC_SOURCE, .address = source }))
		return;
	finding(out, LEVEL_WARNING, "source", ADDRESS_TEXT(&source),
		"is a service address, and the only one that this host can send from; backends "
		"hold it too, so they cannot answer probes");
	finding_fix(out, "ip address add OWN_ADDRESS/LENGTH dev %s", SHELL_WORD(nic->name));
}

static void check_given_source(struct survey *survey, const struct config_service *service,
			       const struct next_hop *hop)
{
	const struct config *config = survey->doctor->config;
	const struct address *given =
		hop->source.family == AF_INET ? &config->source4 : &config->source6;

	if (!forward_mode(service->forward)->tunnel ||
	    !routes_is_service(survey->doctor->routes, given) ||
	    !is_news(survey, &(struct topic){ TOPIC_SOURCE, .address = *given }))
		return;
	finding(&survey->doctor->findings, LEVEL_WARNING, "source", ADDRESS_TEXT(given),
		"is the file's `source` and a service address too; backends hold it, and may "
		"refuse tunnels from it");
	finding_fix(&survey->doctor->findings,
		    "ringlb reload  # after giving `source` another address");
}

/* True if the backend's link is dead, which is said once for all that are behind it. */
static bool report_link(struct survey *survey, const struct config_backend *backend)
{
	struct doctor *doctor = survey->doctor;
	char link[ROUTES_TEXT_SIZE];

	if (!routes_link_problem(doctor->routes, backend, link))
		return false;
	if (is_news(survey, &(struct topic){ TOPIC_LINK, .numbers = { routes_device(doctor->routes,
										    backend) } })) {
		finding(&doctor->findings, LEVEL_ERROR, "route", ADDRESS_TEXT(&backend->address),
			"%s, so no backend behind it can be reached", link);
		finding_fix(&doctor->findings,
			    "ip -brief link  # then check that one's cable and switch port");
	}
	return true;
}

static void check_backend(struct survey *survey, const struct config_service *service,
			  const struct config_backend *backend)
{
	const char *problem = ROUTES_PROBLEM(survey->doctor->routes, service, backend);
	struct topic path = { TOPIC_PATH, .numbers = { !problem }, .address = backend->address };
	struct doctor *doctor = survey->doctor;
	const struct nic *nic;
	struct next_hop hop;

	if (problem) {
		if (!report_link(survey, backend) && is_news(survey, &path))
			report_problem(doctor, service, backend, problem);
		survey->unresolved++;
		return;
	}
	survey->resolved += is_news(survey, &path);
	routes_next_hop(survey->doctor->routes, doctor->config, service, backend, &hop);
	check_egress(survey, service, backend, &hop);
	check_source(survey, service, backend);
	check_given_source(survey, service, &hop);
	nic = nics_find(&doctor->nics, routes_device(survey->doctor->routes, backend));
	if (nic)
		check_mtu(survey, nic, hop.mtu,
			  forward_overhead(service->forward, backend->address.family,
					   service->second_chance));
}

static bool awaits_neighbour(const struct routes *routes, const struct config *config)
{
	for (size_t s = 0; s < config->service_count; s++)
		for (size_t b = 0; b < config->services[s].backend_count; b++)
			if (ROUTES_PROBLEM(routes, &config->services[s],
					   &config->services[s].backends[b]))
				return true;
	return false;
}

static void survey_paths(struct survey *survey, struct event_base *base)
{
	int64_t deadline = clock_now_ms() + NEIGHBOUR_PATIENCE_MS;
	const struct config *config = survey->doctor->config;

	while (clock_now_ms() < deadline && awaits_neighbour(survey->doctor->routes, config)) {
		event_base_loopexit(base, &(struct timeval){ .tv_usec = TURN_MS * 1000 });
		event_base_dispatch(base);
	}
	for (size_t s = 0; s < config->service_count; s++)
		for (size_t b = 0; b < config->services[s].backend_count; b++)
			check_backend(survey, &config->services[s],
				      &config->services[s].backends[b]);
	if (survey->resolved)
		finding(&survey->doctor->findings, LEVEL_OK, "route", "",
			"%zu %sbackend%s a route and a neighbour", survey->resolved,
			survey->unresolved ? "other " : "",
			survey->resolved == 1 ? " has" : "s have");
}

/* Services that are not to be checked give only their addresses, which no probe may come from. */
static int follow(struct doctor *doctor, struct error *err)
{
	struct config followed = *doctor->whole;
	uint32_t attached[CONFIG_MAX_INTERFACES];
	size_t count = 0;
	int result;

	for (; count < doctor->ingress_count && count < CONFIG_MAX_INTERFACES; count++)
		attached[count] = doctor->ingresses[count].nic->ifindex;
	routes_set_attached(doctor->routes, attached, count);
	followed.services = calloc(followed.service_count + 1, sizeof(*followed.services));
	if (!followed.services)
		return -ENOMEM;
	for (size_t i = 0; i < followed.service_count; i++) {
		followed.services[i] = doctor->whole->services[i];
		if (doctor->config->service_count == 1 &&
		    doctor->config->services != &doctor->whole->services[i])
			followed.services[i].backend_count = 0;
	}
	result = routes_follow(doctor->routes, &followed, err);
	free(followed.services);
	return result;
}

static void check_beyond_paths(struct doctor *doctor, bool probe)
{
	bool standby = doctor_check_addresses(doctor);

	doctor_check_nat(doctor);
	if (!probe)
		return;
	doctor_probe(doctor);
	doctor_probe_sizes(doctor);
	if (!standby)
		doctor_probe_replies(doctor);
}

void doctor_check_paths(struct doctor *doctor, bool probe)
{
	struct survey survey = { doctor, .topics.key_size = sizeof(struct topic) };
	struct event_base *base = event_base_new();
	struct error err = { "out of memory" };

	if (!base || routes_new(base, NULL, NULL, &doctor->routes, &err) || follow(doctor, &err)) {
		finding(&doctor->findings, LEVEL_ERROR, "route", "", "%s", err.text);
	} else {
		survey_paths(&survey, base);
		check_beyond_paths(doctor, probe);
	}
	item_set_clear(&survey.topics, free);
	routes_free(doctor->routes);
	doctor->routes = NULL;
	if (base)
		event_base_free(base);
}
