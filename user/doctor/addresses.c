/* Whether packets for the service addresses, and replies to `nat_source`, come to this host. The
 * XDP program passes ARP and neighbour discovery to the kernel, which answers only for its own
 * addresses. One that the host lacks may be another balancer's for now, as under VRRP; adding it
 * here would make two masters. So the neighbours are asked who has it. */
#include <glob.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "doctor/checks.h"
#include "net/devices.h"
#include "net/neighbours.h"

enum {
	MOST_ASKED = 256,
	ANSWER_ROUNDS = 10,
	ANSWER_ROUND_US = 30000
};

/* An address on one of this host's links that it does not hold. */
struct lacked {
	struct neighbour neighbour;
	const struct nic *nic;
	bool for_replies;
};

struct inquiry {
	struct doctor *doctor;
	struct item_set lacked; /* by the neighbour's key */
	bool moved_by_vrrp;
	bool standby;
};

static bool is_keepalived_here(const char *comm_path, const struct stat *own_network)
{
	FILE *file = fopen(comm_path, "re");
	char name[32] = "", path[64];
	struct stat network;

	if (!file)
		return false;
	if (!fgets(name, sizeof(name), file))
		*name = '\0';
	fclose(file);
	snprintf(path, sizeof(path), "%.*s/ns/net", (int)(strlen(comm_path) - strlen("/comm")),
		 comm_path);
	return !strcmp(name, "keepalived\n") &&
	       (stat(path, &network) || network.st_ino == own_network->st_ino);
}

static bool runs_keepalived(void)
{
	struct stat own_network = { 0 };
	glob_t paths = { 0 };
	bool found = false;

	stat("/proc/self/ns/net", &own_network);
	glob("/proc/[0-9]*/comm", 0, NULL, &paths);
	for (size_t i = 0; !found && i < paths.gl_pathc; i++)
		found = is_keepalived_here(paths.gl_pathv[i], &own_network);
	globfree(&paths);
	return found;
}

/* Returns false for an address that is neither held nor on a link of this host. */
static bool consider(struct inquiry *inquiry, const struct address *address, bool for_replies)
{
	const struct doctor *doctor = inquiry->doctor;
	const struct item_set *devices = doctor->routes ? routes_devices(doctor->routes) : NULL;
	uint32_t vrf = devices && doctor->ingress_count
			       ? devices_vrf(devices, doctor->ingresses[0].nic->ifindex)
			       : 0;
	const struct nic *nic;
	struct lacked *lacked;
	struct route route;

	route_query_in(doctor->nics.socket, vrf, address, &(struct address){ 0 }, &route);
	nic = nics_find(&doctor->nics, route.exits[0].ifindex);
	if (!route.on_link || !nic)
		return route.type == RTN_LOCAL;
	lacked = item_set_obtain(&inquiry->lacked, &route.exits[0], sizeof(*lacked));
	if (lacked) {
		lacked->nic = nic;
		lacked->for_replies |= for_replies;
	}
	return true;
}

static void ask_neighbours(struct inquiry *inquiry)
{
	struct neighbours asker = { .socket = inquiry->doctor->nics.socket,
				    .devices = routes_devices(inquiry->doctor->routes) };
	bool waiting = true;

	for (int round = 0; waiting && round < ANSWER_ROUNDS; round++) {
		waiting = false;
		for (size_t i = 0; i < inquiry->lacked.count && i < MOST_ASKED; i++) {
			struct lacked *lacked = inquiry->lacked.items[i];

			if (!lacked->neighbour.known)
				neighbours_verify(&asker, &lacked->neighbour);
			waiting |= !lacked->neighbour.known;
		}
		if (waiting)
			usleep(ANSWER_ROUND_US);
	}
}

static const struct config_backend *backend_with_mac(const struct doctor *doctor,
						     const uint8_t mac[6])
{
	struct next_hop hop;

	for (size_t s = 0; s < doctor->config->service_count; s++) {
		const struct config_service *service = &doctor->config->services[s];

		for (size_t b = 0; b < service->backend_count; b++) {
			const struct config_backend *backend = &service->backends[b];

			routes_next_hop(doctor->routes, doctor->config, service, backend, &hop);
			if (hop.resolved && !memcmp(hop.destination_mac, mac, 6) &&
			    routes_is_on_link(doctor->routes, backend))
				return backend;
		}
	}
	return NULL;
}

static void report_holder(struct inquiry *inquiry, const struct lacked *lacked)
{
	const struct config_backend *backend =
		backend_with_mac(inquiry->doctor, lacked->neighbour.mac);
	const char *address = ADDRESS_TEXT(&lacked->neighbour.key.address);
	struct findings *out = &inquiry->doctor->findings;
	char mac[MAC_TEXT_SIZE];

	if (backend) {
		finding(out, LEVEL_ERROR, "address", address,
			"the backend %s answers for it, so its traffic misses the balancer",
			ADDRESS_TEXT(&backend->address));
		finding_fix(out, "ringlb doctor --backend --address %s  # on %s", address,
			    ADDRESS_TEXT(&backend->address));
		return;
	}
	inquiry->standby = true;
	finding(out, LEVEL_NOTE, "address", address,
		"another host (%s) has it on %s, as a master does while this one is the standby; "
		"leave it there",
		address_format_mac(lacked->neighbour.mac, mac), lacked->nic->name);
}

static void report_unclaimed(struct inquiry *inquiry, const struct lacked *lacked)
{
	const struct address *address = &lacked->neighbour.key.address;
	const char *protocol = address->family == AF_INET ? "ARP" : "neighbour discovery";
	struct findings *out = &inquiry->doctor->findings;

	if (inquiry->moved_by_vrrp) {
		inquiry->standby = true;
		finding(out, lacked->neighbour.asked ? LEVEL_WARNING : LEVEL_NOTE, "address",
			ADDRESS_TEXT(address),
			"is on %s's subnet, and this host does not have it%s; leave it to VRRP, "
			"which gives it to one balancer at a time",
			lacked->nic->name,
			lacked->neighbour.asked ? ", nor does another answer for it" : "");
		finding_fix(out, "systemctl status keepalived  # on each balancer; one must be "
				 "master of it");
		return;
	}
	finding(out, LEVEL_WARNING, "address", ADDRESS_TEXT(address),
		"is on %s's subnet, but this host does not have it and answers no %s for it; only "
		"a route to this host brings %s",
		lacked->nic->name, protocol,
		lacked->for_replies ? "the backends' replies" : "traffic");
	finding_fix(out, "ip address add %s dev %s%s", ADDRESS_TEXT(address),
		    SHELL_WORD(lacked->nic->name),
		    address->family == AF_INET ? "" : " preferred_lft 0");
}

static void gather(struct inquiry *inquiry)
{
	const struct config *config = inquiry->doctor->config;

	for (size_t s = 0; !config->announce_table && s < config->service_count; s++)
		for (size_t a = 0; a < config->services[s].address_count; a++)
			consider(inquiry, &config->services[s].addresses[a], false);
	for (size_t i = 0; i < config->nat_source_count; i++)
		if (!consider(inquiry, &config->nat_sources[i], true))
			finding(&inquiry->doctor->findings, LEVEL_NOTE, "address",
				ADDRESS_TEXT(&config->nat_sources[i]),
				"is in `nat_source`, and this host does not have it; the backends "
				"need a route to it by this host");
}

bool doctor_check_addresses(struct doctor *doctor)
{
	struct inquiry inquiry = { doctor, .lacked.key_size = sizeof(struct route_exit) };

	gather(&inquiry);
	inquiry.moved_by_vrrp =
		inquiry.lacked.count && (doctor->config->sync.peer_count || runs_keepalived());
	if (doctor->routes)
		ask_neighbours(&inquiry);
	for (size_t i = 0; i < inquiry.lacked.count; i++) {
		const struct lacked *lacked = inquiry.lacked.items[i];

		if (lacked->neighbour.known)
			report_holder(&inquiry, lacked);
		else
			report_unclaimed(&inquiry, lacked);
	}
	item_set_clear(&inquiry.lacked, free);
	return inquiry.standby;
}
