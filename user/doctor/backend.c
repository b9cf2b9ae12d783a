/* Follows a client's packet through a backend: tunnel, address, filter, server and reply. */
#include "doctor/backend.h"

#include <net/if_arp.h>
#include <stdio.h>
#include <string.h>

#include "lib/socket_address.h"
#include "net/route_query.h"

enum {
	RP_STRICT = 1,
	RP_LOOSE = 2,
	ARP_NEVER = 8
};

static const struct nic *way_back(const struct backend_host *host,
				  const struct expected_service *expected)
{
	const struct nics *nics = &host->doctor->nics;
	struct route route;

	route_query(nics->socket, &expected->client, &expected->address, &route);
	return nics_find(nics, route.exits[0].ifindex);
}

static const struct nic *guess_interface(const struct backend_host *host,
					 const struct expected_service *expected)
{
	const struct nics *nics = &host->doctor->nics;
	struct route route;

	route_query(nics->socket,
		    expected->balancer.family ? &expected->balancer : &expected->client,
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
static bool is_contested(const struct backend_host *host, const struct expected_service *expected)
{
	const struct ifaddrs *entry =
		backend_address_on(host, expected->nic, expected->address.family);
	struct address own, mask;

	if (forward_mode(expected->forward)->same_link || !entry)
		return forward_mode(expected->forward)->same_link;
	own = address_from_socket(entry->ifa_addr);
	mask = address_from_socket(entry->ifa_netmask);
	for (size_t i = 0; i < sizeof(own.bytes); i++)
		if ((own.bytes[i] ^ expected->address.bytes[i]) & mask.bytes[i])
			return false;
	return true;
}

static void check_address(struct backend_host *host, const struct expected_service *expected)
{
	const char *address = ADDRESS_TEXT(&expected->address);
	const char *more = expected->address.family == AF_INET ? "" : " preferred_lft 0";
	const struct nic *holder = backend_holder(host, &expected->address);
	struct findings *out = &host->doctor->findings;
	struct route route;

	if (!backend_is_news(host, "address %s", address))
		return;
	route_query(host->doctor->nics.socket, &expected->address, &(struct address){ 0 }, &route);
	if (route.type != RTN_LOCAL) {
		finding(out, LEVEL_ERROR, "address", address,
			"this host lacks the service address, and drops its packets");
		finding_fix(out, "ip address add %s dev lo%s", address, more);
	} else if (holder == expected->nic) {
		finding(out, is_contested(host, expected) ? LEVEL_ERROR : LEVEL_WARNING, "address",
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

static void check_arp(struct backend_host *host, const struct expected_service *expected)
{
	enum level level = is_contested(host, expected) ? LEVEL_ERROR : LEVEL_WARNING;
	int ignore = nic_setting(expected->nic, "arp_ignore");
	int announce = nic_setting(expected->nic, "arp_announce");
	struct findings *out = &host->doctor->findings;
	size_t before = findings_faults(out);

	if (!backend_is_news(host, "arp %s %d", expected->nic->name, level))
		return;
	if (ignore != 1 && ignore != 2 && ignore != ARP_NEVER) {
		finding(out, level, "arp", expected->nic->name,
			"arp_ignore is %d: this host answers ARP for %s, and can take it from the "
			"balancers",
			ignore, ADDRESS_TEXT(&expected->address));
		fix_setting(out, expected->nic, "arp_ignore", 1);
	}
	if (announce != 2) {
		finding(out, level, "arp", expected->nic->name,
			"arp_announce is %d: this host's ARP requests claim %s", announce,
			ADDRESS_TEXT(&expected->address));
		fix_setting(out, expected->nic, "arp_announce", 2);
	}
	if (findings_faults(out) == before &&
	    backend_is_news(host, "silent %s", expected->nic->name))
		finding(out, LEVEL_OK, "arp", expected->nic->name,
			"silent about service addresses");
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

static void check_reply(struct backend_host *host, const struct expected_service *expected,
			const struct nic *back, bool client_given)
{
	int version = expected->address.family == AF_INET ? 4 : 6;
	struct findings *out = &host->doctor->findings;

	if (back || !backend_is_news(host, "reply %d", version))
		return;
	if (client_given)
		finding(out, LEVEL_ERROR, "route", ADDRESS_TEXT(&expected->client),
			"no route for replies to the client");
	else
		finding(out, LEVEL_WARNING, "route", "",
			"no IPv%d default route; replies go straight to clients, and --client "
			"checks "
			"the route to one",
			version);
	finding_fix(out, "ip -%d route add default via GATEWAY", version);
}

static void check_server(struct backend_host *host, const struct expected_service *expected,
			 enum config_protocol protocol)
{
	const char *address = ADDRESS_TEXT(&expected->address),
		   *name = config_protocol_names[protocol];
	bool one = expected->port_count == 1 && expected->ports->first == expected->ports->last;
	struct findings *out = &host->doctor->findings;
	char ports[48];

	snprintf(ports, sizeof(ports), one ? "port %u" : "ports from %u", expected->ports->first);
	if (!backend_is_news(host, "server %s %s %s", address, name, ports))
		return;
	if (listeners_include(protocol, &expected->address, expected->ports,
			      expected->port_count)) {
		finding(out, LEVEL_OK, "server", address, "listens on %s %s", name, ports);
		return;
	}
	finding(out, LEVEL_ERROR, "server", address, "nothing listens on %s %s at this address",
		name, ports);
	finding_fix(out, "ss -lnp --%s  # the server must bind %s or all addresses", name, address);
}

static void check_link(struct backend_host *host, const struct expected_service *expected)
{
	struct findings *out = &host->doctor->findings;
	const struct nic *nic = expected->nic;

	if (expected->mtu <= nic->mtu || !backend_is_news(host, "mtu %s", nic->name))
		return;
	finding(out, LEVEL_ERROR, "mtu", nic->name,
		"MTU %u is below the balancers' `mtu`, %u, so uploads stall", nic->mtu,
		expected->mtu);
	finding_fix(out, "ip link set dev %s mtu %u", SHELL_WORD(nic->name), expected->mtu);
}

/* Under NAT the expected address is the backend's own, and only the server and replies matter. */
static void check_translated(struct backend_host *host, const struct expected_service *expected,
			     bool client_given)
{
	struct findings *out = &host->doctor->findings;
	const struct address *gateway;
	struct route route;

	for (int protocol = 0; expected->port_count && protocol < PROTOCOL_COUNT; protocol++)
		if (expected->protocols[protocol])
			check_server(host, expected, protocol);
	if (forward_mode(expected->forward)->translates_source)
		return;
	route_query(host->doctor->nics.socket, &expected->client, &expected->address, &route);
	gateway = &route.exits[0].address;
	check_reply(host, expected, nics_find(&host->doctor->nics, route.exits[0].ifindex),
		    client_given);
	if (!route.exit_count || !backend_is_news(host, "gateway %s", ADDRESS_TEXT(gateway)))
		return;
	if (expected->balancer.family != gateway->family) {
		finding(out, LEVEL_NOTE, "replies", ADDRESS_TEXT(gateway),
			"takes the replies to clients, so it must be the balancer; --from checks "
			"that");
	} else if (address_equal(gateway, &expected->balancer)) {
		finding(out, LEVEL_OK, "replies", ADDRESS_TEXT(gateway),
			"the balancer takes the replies to clients");
	} else {
		finding(out, LEVEL_ERROR, "replies", ADDRESS_TEXT(gateway),
			"takes the replies to clients, which must pass the balancer");
		finding_fix(out, "ip route replace %s via %s",
			    route.on_link ? ADDRESS_TEXT(gateway) : "default",
			    ADDRESS_TEXT(&expected->balancer));
	}
}

void backend_check(struct backend_host *host, struct expected_service expected)
{
	bool client_given = expected.client.family == expected.address.family;
	const struct nic *arrival, *back;

	host->checked++;
	if (!client_given)
		expected.client = route_distant_client(expected.address.family);
	if (forward_mode(expected.forward)->translates_destination) {
		check_translated(host, &expected, client_given);
		return;
	}
	expected.nic = expected.nic ?: guess_interface(host, &expected);
	if (!expected.nic) {
		finding(&host->doctor->findings, LEVEL_ERROR, "interface",
			ADDRESS_TEXT(&expected.address), "no Ethernet interface has an address");
		finding_fix(&host->doctor->findings, "ringlb doctor --backend --interface IFACE");
		return;
	}
	expected.outer_family = expected.outer_family ?: expected.balancer.family;
	if (!expected.outer_family)
		expected.outer_family =
			backend_address_on(host, expected.nic, AF_INET) ? AF_INET : AF_INET6;
	check_link(host, &expected);
	check_address(host, &expected);
	arrival = forward_mode(expected.forward)->same_link ? expected.nic
							    : backend_check_tunnel(host, &expected);
	back = way_back(host, &expected);
	if (expected.address.family == AF_INET) {
		check_rp_filter(host, arrival ?: expected.nic, back);
		check_arp(host, &expected);
	}
	for (int protocol = 0; expected.port_count && protocol < PROTOCOL_COUNT; protocol++)
		if (expected.protocols[protocol])
			check_server(host, &expected, protocol);
	check_reply(host, &expected, back, client_given);
}
