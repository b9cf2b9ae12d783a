/* Works out what a backend should serve, from a configuration or from the host's own addresses. */
#include <errno.h>
#include <net/if_arp.h>
#include <netinet/in.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "dataplane/agent.h"
#include "doctor/backend.h"
#include "lib/socket_address.h"

enum {
	TOPIC_SIZE = 128
};

int backend_open(struct backend_host *host, struct doctor *doctor, struct error *err)
{
	*host = (struct backend_host){ doctor, .reported.key_size = TOPIC_SIZE,
				       .lacking.key_size = sizeof(struct expected_service) };
	return getifaddrs(&host->addresses) ? error_system(err, -errno, "cannot list the addresses")
					    : 0;
}

void backend_close(struct backend_host *host)
{
	item_set_clear(&host->reported, free);
	item_set_clear(&host->lacking, free);
	freeifaddrs(host->addresses);
}

bool backend_is_news(struct backend_host *host, const char *format, ...)
{
	char topic[TOPIC_SIZE] = { 0 };
	va_list args;

	va_start(args, format);
	vsnprintf(topic, sizeof(topic), format, args);
	va_end(args);
	if (item_set_find(&host->reported, topic))
		return false;
	item_set_obtain(&host->reported, topic, sizeof(topic));
	return true;
}

/* An IPv4 address may have a label, such as lo:0, in place of its device's name. */
static const struct nic *device_of(const struct backend_host *host, const struct ifaddrs *entry)
{
	char name[IF_NAMESIZE];

	snprintf(name, sizeof(name), "%.*s", (int)strcspn(entry->ifa_name, ":"), entry->ifa_name);
	return nics_named(&host->doctor->nics, name);
}

const struct nic *backend_holder(const struct backend_host *host, const struct address *address)
{
	for (const struct ifaddrs *entry = host->addresses; entry; entry = entry->ifa_next) {
		struct address own = address_from_socket(entry->ifa_addr);

		if (address_equal(&own, address))
			return device_of(host, entry);
	}
	return NULL;
}

static bool is_global(const struct address *address)
{
	struct in6_addr bytes;

	memcpy(&bytes, address->bytes, sizeof(bytes));
	if (address->family == AF_INET)
		return address->bytes[0] != IN_LOOPBACKNET;
	return address->family && !IN6_IS_ADDR_LOOPBACK(&bytes) && !IN6_IS_ADDR_LINKLOCAL(&bytes);
}

const struct ifaddrs *backend_address_on(const struct backend_host *host, const struct nic *nic,
					 int family)
{
	for (const struct ifaddrs *entry = host->addresses; entry; entry = entry->ifa_next) {
		struct address own = address_from_socket(entry->ifa_addr);

		if (own.family == family && is_global(&own) && device_of(host, entry) == nic)
			return entry;
	}
	return NULL;
}

static void check_service(struct backend_host *host, const struct config *config,
			  const struct config_service *service,
			  const struct config_backend *backend, struct expected_service expected)
{
	uint16_t port = config_backend_port(service, backend);
	const struct address *own = &backend->address;
	const struct config_range own_port = { port, port };

	expected.forward = service->forward;
	expected.gue_port = service->gue_port;
	expected.second_chance = service->second_chance;
	expected.ports = service->ports;
	expected.port_count = service->port_count;
	memcpy(expected.protocols, service->protocols, sizeof(expected.protocols));
	expected.outer_family = own->family;
	expected.nic = expected.nic ?: backend_holder(host, own);
	expected.mtu = config->mtu;
	if (forward_mode(service->forward)->translates_destination) {
		expected.address = *own;
		expected.ports = port ? &own_port : service->ports;
		expected.port_count = port ? 1 : service->port_count;
		backend_check(host, expected);
		return;
	}
	if (expected.balancer.family != own->family) {
		bool ipv4 = own->family == AF_INET;

		expected.balancer = ipv4 ? config->source4 : config->source6;
		expected.balancer_host_bits =
			ipv4 ? config->source4_host_bits : config->source6_host_bits;
	}
	for (size_t i = 0; i < service->address_count; i++) {
		expected.address = service->addresses[i];
		backend_check(host, expected);
	}
}

void backend_check_configured(struct backend_host *host, const struct config *config,
			      const struct expected_service *given)
{
	for (size_t s = 0; s < config->service_count; s++) {
		const struct config_service *service = &config->services[s];

		for (size_t b = 0; b < service->backend_count; b++)
			if (backend_holder(host, &service->backends[b].address))
				check_service(host, config, service, &service->backends[b], *given);
	}
	if (host->checked)
		return;
	finding(&host->doctor->findings, LEVEL_ERROR, "config", "",
		"no service has an address of this host among its backends");
	finding_fix(&host->doctor->findings, "ringlb doctor --backend --address SERVICE_ADDRESS");
}

static void check_agent_addresses(struct backend_host *host, const struct nic *nic,
				  struct expected_service expected)
{
	struct agent_report agent;
	struct error err;

	if (agent_inspect(host->doctor->pin_dir, nic->name, &agent, &err))
		return;
	expected.nic = nic;
	if (!expected.balancer.family)
		expected.outer_family = agent.config.sources[0].address.family;
	for (size_t i = 0; i < agent.config.address_count; i++) {
		expected.address = agent.config.addresses[i];
		backend_check(host, expected);
	}
	agent_config_free(&agent.config);
}

static bool holds_service_addresses(const struct nic *nic)
{
	return nic && (nic->type == ARPHRD_LOOPBACK || !strcmp(nic->kind, "dummy") ||
		       !strcmp(nic->name, "tunl0"));
}

/* Under NAT, with no --address to say which one the balancer uses, the host's first stands for it.
 */
static void check_own_addresses(struct backend_host *host, struct expected_service expected)
{
	for (const struct ifaddrs *entry = host->addresses; entry; entry = entry->ifa_next) {
		const struct nic *nic = device_of(host, entry);

		expected.address = address_from_socket(entry->ifa_addr);
		if (is_global(&expected.address) && !holds_service_addresses(nic) &&
		    (!expected.nic || expected.nic == nic) && !host->checked)
			backend_check(host, expected);
	}
}

void backend_check_evident(struct backend_host *host, const struct expected_service *given)
{
	const struct item_set *nics = &host->doctor->nics.set;
	struct expected_service expected = *given;

	if (forward_mode(given->forward)->translates_destination) {
		check_own_addresses(host, expected);
		return;
	}
	for (size_t i = 0; i < nics->count; i++)
		if (!given->nic || given->nic == nics->items[i])
			check_agent_addresses(host, nics->items[i], expected);
	if (host->checked)
		return;
	for (const struct ifaddrs *entry = host->addresses; entry; entry = entry->ifa_next) {
		expected.address = address_from_socket(entry->ifa_addr);
		if (is_global(&expected.address) && holds_service_addresses(device_of(host, entry)))
			backend_check(host, expected);
	}
	if (host->checked)
		return;
	finding(&host->doctor->findings, LEVEL_ERROR, "address", "",
		"lo has no service address, and no agent names one");
	finding_fix(&host->doctor->findings, "ip address add SERVICE_ADDRESS dev lo");
}
