/* Follows a client's packet through a backend: tunnel, address, filter, server, and the way back.
 */
#include "doctor/backend.h"

#include <net/if_arp.h>
#include <stdio.h>
#include <string.h>

#include "net/route_query.h"

enum {
	RP_STRICT = 1,
	RP_LOOSE = 2,
	ARP_NEVER = 8
};

/* Only ever looked up in the routing table. Both are reserved for documentation. */
static struct address distant_client(int family)
{
	struct address address;

	address_parse(family == AF_INET ? "198.51.100.1" : "3fff::1", &address);
	return address;
}

static const struct nic *way_back(const struct backend_host *host, const struct duty *duty)
{
	const struct nics *nics = &host->doctor->nics;
	struct route route;

	route_query(nics->socket, &duty->client, &duty->address, &route);
	return nics_find(nics, route.exits[0].ifindex);
}

static const struct nic *guess_interface(const struct backend_host *host, const struct duty *duty)
{
	const struct nics *nics = &host->doctor->nics;
	struct route route;

	route_query(nics->socket, duty->balancer.family ? &duty->balancer : &duty->client,
		    &(struct address){ 0 }, &route);
	if (route.exit_count)
		return nics_find(nics, route.exits[0].ifindex);
	for (size_t i = 0; i < nics->set.count; i++) {
		const struct nic *nic = nics->set.items[i];

		if (nic->type == ARPHRD_ETHER && strcmp(nic->kind, "dummy") &&
		    (backend_address_on(host, nic, AF_INET) ||
		     backend_address_on(host, nic, AF_INET6)))
			return nic;
	}
	return NULL;
}

/* Then neighbours ask for the address by ARP, and must not get this host's answer. */
static bool is_contested(const struct backend_host *host, const struct duty *duty)
{
	const struct ifaddrs *entry = backend_address_on(host, duty->nic, duty->address.family);
	struct address own, mask;

	if (duty->forward == FORWARD_L2 || !entry)
		return duty->forward == FORWARD_L2;
	own = backend_address_of(entry->ifa_addr);
	mask = backend_address_of(entry->ifa_netmask);
	for (size_t i = 0; i < sizeof(own.bytes); i++)
		if ((own.bytes[i] ^ duty->address.bytes[i]) & mask.bytes[i])
			return false;
	return true;
}

static void check_address(struct backend_host *host, const struct duty *duty)
{
	const char *address = ADDRESS_TEXT(&duty->address);
	const char *more = duty->address.family == AF_INET ? "" : " preferred_lft 0";
	const struct nic *holder = backend_holder(host, &duty->address);
	struct findings *out = &host->doctor->findings;
	struct route route;

	if (!backend_is_news(host, "address %s", address))
		return;
	route_query(host->doctor->nics.socket, &duty->address, &(struct address){ 0 }, &route);
	if (route.type != RTN_LOCAL) {
		finding(out, LEVEL_ERROR, "address", address,
			"this host lacks the service address, and drops its packets");
		finding_fix(out, "ip address add %s dev lo%s", address, more);
	} else if (holder == duty->nic) {
		finding(out, is_contested(host, duty) ? LEVEL_ERROR : LEVEL_WARNING, "address",
			address, "is on %s, where this host answers for it in the balancer's place",
			holder->name);
		finding_fix(out, "ip address flush dev %s to %s && ip address add %s dev lo%s",
			    SHELL_WORD(holder->name), address, address, more);
	} else {
		finding(out, LEVEL_OK, "address", address, "on %s",
			holder ? holder->name : "a local route");
	}
}

/* sysctl takes slashes for dots, which it needs where a device's name has a dot. */
static void fix_setting(struct findings *out, const struct nic *nic, const char *name, int value)
{
	char own[128], dot = strchr(nic->name, '.') ? '/' : '.';

	snprintf(own, sizeof(own), "net%cipv4%cconf%c%s%c%s=%d", dot, dot, dot, nic->name, dot,
		 name, value);
	if (read_setting("/proc/sys/net/ipv4/conf/all/%s", name) > value)
		finding_fix(out, "sysctl -w %s net.ipv4.conf.all.%s=%d", SHELL_WORD(own), name,
			    value);
	else
		finding_fix(out, "sysctl -w %s", SHELL_WORD(own));
}

static void check_arp(struct backend_host *host, const struct duty *duty)
{
	enum level level = is_contested(host, duty) ? LEVEL_ERROR : LEVEL_WARNING;
	int ignore = nic_setting(duty->nic, "arp_ignore");
	int announce = nic_setting(duty->nic, "arp_announce");
	struct findings *out = &host->doctor->findings;
	size_t before = findings_faults(out);

	if (!backend_is_news(host, "arp %s %d", duty->nic->name, level))
		return;
	if (ignore != 1 && ignore != 2 && ignore != ARP_NEVER) {
		finding(out, level, "arp", duty->nic->name,
			"arp_ignore is %d: this host answers ARP for %s, and can take it from the "
			"balancers",
			ignore, ADDRESS_TEXT(&duty->address));
		fix_setting(out, duty->nic, "arp_ignore", 1);
	}
	if (announce != 2) {
		finding(out, level, "arp", duty->nic->name,
			"arp_announce is %d: this host's ARP requests claim %s", announce,
			ADDRESS_TEXT(&duty->address));
		fix_setting(out, duty->nic, "arp_announce", 2);
	}
	if (findings_faults(out) == before && backend_is_news(host, "silent %s", duty->nic->name))
		finding(out, LEVEL_OK, "arp", duty->nic->name, "silent about service addresses");
}

/* Even the loose filter refuses a device that has no IPv4 address, unless the way back is by it. */
static void check_rp_filter(struct backend_host *host, const struct nic *arrival,
			    const struct nic *back)
{
	bool numbered = backend_address_on(host, arrival, AF_INET);
	struct findings *out = &host->doctor->findings;
	int filter = nic_setting(arrival, "rp_filter");

	if (!backend_is_news(host, "rp_filter %s %u", arrival->name, back ? back->ifindex : 0))
		return;
	if (filter <= 0 || back == arrival || (back && numbered && filter != RP_STRICT)) {
		finding(out, LEVEL_OK, "rp_filter", arrival->name, "lets clients' packets in");
		return;
	}
	finding(out, back ? LEVEL_ERROR : LEVEL_WARNING, "rp_filter", arrival->name,
		"rp_filter is %d, and drops clients' packets, since the way back is %s%s", filter,
		back ? "by " : "unknown", back ? back->name : "");
	fix_setting(out, arrival, "rp_filter", back && numbered ? RP_LOOSE : 0);
}

static void check_reply(struct backend_host *host, const struct duty *duty, const struct nic *back,
			bool client_given)
{
	int version = duty->address.family == AF_INET ? 4 : 6;
	struct findings *out = &host->doctor->findings;

	if (back || !backend_is_news(host, "reply %d", version))
		return;
	if (client_given)
		finding(out, LEVEL_ERROR, "route", ADDRESS_TEXT(&duty->client),
			"no route for replies, which go straight to the client");
	else
		finding(out, LEVEL_WARNING, "route", "",
			"no IPv%d default route; replies go straight to clients, and --client "
			"checks "
			"the route to one",
			version);
	finding_fix(out, "ip -%d route add default via GATEWAY", version);
}

static void check_server(struct backend_host *host, const struct duty *duty,
			 enum config_protocol protocol)
{
	const char *address = ADDRESS_TEXT(&duty->address), *name = config_protocol_names[protocol];
	bool one = duty->port_count == 1 && duty->ports->first == duty->ports->last;
	struct findings *out = &host->doctor->findings;
	char ports[48];

	snprintf(ports, sizeof(ports), one ? "port %u" : "ports from %u", duty->ports->first);
	if (!backend_is_news(host, "server %s %s %s", address, name, ports))
		return;
	if (listeners_include(protocol, &duty->address, duty->ports, duty->port_count)) {
		finding(out, LEVEL_OK, "server", address, "listens on %s %s", name, ports);
		return;
	}
	finding(out, LEVEL_ERROR, "server", address, "nothing listens on %s %s at this address",
		name, ports);
	finding_fix(out, "ss -lnp --%s  # the server must bind %s or all addresses", name, address);
}

static void check_link(struct backend_host *host, const struct duty *duty)
{
	struct findings *out = &host->doctor->findings;
	const struct nic *nic = duty->nic;

	if (duty->mtu <= nic->mtu || !backend_is_news(host, "mtu %s", nic->name))
		return;
	finding(out, LEVEL_ERROR, "mtu", nic->name,
		"MTU %u is below the balancers' `mtu`, %u, so uploads stall", nic->mtu, duty->mtu);
	finding_fix(out, "ip link set dev %s mtu %u", SHELL_WORD(nic->name), duty->mtu);
}

void backend_check(struct backend_host *host, struct duty duty)
{
	bool client_given = duty.client.family == duty.address.family;
	const struct nic *arrival, *back;

	host->duties++;
	if (!client_given)
		duty.client = distant_client(duty.address.family);
	duty.nic = duty.nic ?: guess_interface(host, &duty);
	if (!duty.nic) {
		finding(&host->doctor->findings, LEVEL_ERROR, "interface",
			ADDRESS_TEXT(&duty.address), "no Ethernet interface has an address");
		finding_fix(&host->doctor->findings, "ringlb doctor --backend --interface IFACE");
		return;
	}
	duty.outer_family = duty.outer_family ?: duty.balancer.family;
	if (!duty.outer_family)
		duty.outer_family =
			backend_address_on(host, duty.nic, AF_INET) ? AF_INET : AF_INET6;
	check_link(host, &duty);
	check_address(host, &duty);
	arrival = duty.forward == FORWARD_L2 ? duty.nic : backend_check_tunnel(host, &duty);
	back = way_back(host, &duty);
	if (duty.address.family == AF_INET) {
		check_rp_filter(host, arrival ?: duty.nic, back);
		check_arp(host, &duty);
	}
	for (int protocol = 0; duty.port_count && protocol < PROTOCOL_COUNT; protocol++)
		if (duty.protocols[protocol])
			check_server(host, &duty, protocol);
	check_reply(host, &duty, back, client_given);
}
