/* A balancer's interfaces: their state, whose XDP program they have, and in which mode. */
#include <errno.h>
#include <net/if_arp.h>
#include <stdio.h>
#include <string.h>

#include "dataplane/links.h"
#include "doctor/checks.h"
#include "lib/json_field.h"

static void check_state(struct findings *out, const struct nic *nic)
{
	if (nic->type != ARPHRD_ETHER && nic->type != ARPHRD_LOOPBACK) {
		finding(out, LEVEL_ERROR, "interface", nic->name, "is not Ethernet");
		finding_fix(out, "# name an Ethernet interface in `interfaces`");
	} else if (!nic->up) {
		finding(out, LEVEL_ERROR, "interface", nic->name, "is down");
		finding_fix(out, "ip link set dev %s up", SHELL_WORD(nic->name));
	} else if (!nic->running) {
		finding(out, LEVEL_ERROR, "interface", nic->name, "has no carrier");
		finding_fix(out, "# check its cable and switch port, or bring its peer up");
	}
}

static bool is_stacked(const struct nic *nic)
{
	return !strcmp(nic->kind, "bridge") || !strcmp(nic->kind, "vlan") ||
	       !strcmp(nic->kind, "macvlan");
}

/* Why native XDP will not attach. `refused` is for a driver that is known to have said no. */
static bool find_obstacle(const struct doctor *doctor, const struct nic *nic, bool refused,
			  struct driver_obstacle *out)
{
	bool lacking = is_stacked(nic) || nic->native_xdp == ANSWER_NO;
	bool too_large = !lacking && nic->large_xdp == ANSWER_NO && nic->mtu > ONE_PAGE_MTU;
	int refusal = too_large  ? DRIVER_REFUSED
		      : !refused ? 0
		      : lacking  ? -EOPNOTSUPP
				 : DRIVER_REFUSED;
	const struct nic *culprit =
		is_stacked(nic) ? NULL : nics_find_obstacle(&doctor->nics, nic, refusal, out);

	if (culprit && culprit != nic) {
		const struct driver_obstacle port = *out;

		snprintf(out->cause, sizeof(out->cause), "on its port %s, %.280s", culprit->name,
			 port.cause);
	}
	if (culprit || (!lacking && !refused))
		return culprit;
	snprintf(out->cause, sizeof(out->cause), "the driver (%s) %s native XDP", nic->driver,
		 lacking ? "has no" : "refused");
	*out->fix = '\0';
	return true;
}

static void report_generic(struct doctor *doctor, const struct nic *nic,
			   const struct driver_obstacle *obstacle)
{
	bool demanded = doctor->config->xdp_mode == XDP_MODE_NATIVE;
	struct findings *out = &doctor->findings;

	finding(out, demanded ? LEVEL_ERROR : LEVEL_WARNING, "mode", nic->name, "%s, %s",
		obstacle->cause,
		demanded ? "and `xdp_mode: native` demands it"
			 : "which leaves the slower generic mode");
	if (*obstacle->fix)
		finding_fix(out, "%s  # then reload with `xdp_mode: native`", obstacle->fix);
	else
		finding_fix(out, "# use another device, or accept this with `xdp_mode: generic`");
}

/* True for native mode. */
static bool check_mode(struct doctor *doctor, const struct nic *nic, const struct link_info *ours)
{
	bool proven = ours && ours->mode == XDP_MODE_NATIVE;
	struct findings *out = &doctor->findings;
	struct driver_obstacle obstacle;

	if (!proven && doctor->config->xdp_mode == XDP_MODE_GENERIC) {
		finding(out, LEVEL_OK, "mode", nic->name, "generic XDP, as configured");
		return false;
	}
	if (!proven && find_obstacle(doctor, nic, ours, &obstacle)) {
		report_generic(doctor, nic, &obstacle);
		return false;
	}
	if (proven || nic->native_xdp == ANSWER_YES)
		finding(out, LEVEL_OK, "mode", nic->name, "native XDP, driver %s", nic->driver);
	else
		finding(out, LEVEL_NOTE, "mode", nic->name,
			"this kernel does not tell whether the driver (%s) has native XDP; `run` "
			"will",
			nic->driver);
	return true;
}

static bool is_daemons_program(const struct doctor *doctor, uint32_t program)
{
	json_t *interface;
	size_t i;

	json_array_foreach(json_object_get(doctor->status, "interfaces"), i, interface)
		if (json_field_number(interface, "prog_id") == program)
			return true;
	return false;
}

static void check_program(struct doctor *doctor, const struct nic *nic,
			  const struct link_info *ours)
{
	uint32_t program = nic->native_program ?: nic->generic_program;
	struct findings *out = &doctor->findings;

	if (ours) {
		finding(out, LEVEL_OK, "xdp", nic->name, "balancing, with program %u", program);
	} else if (program && !doctor->privileged) {
		finding(out, LEVEL_NOTE, "xdp", nic->name,
			"has XDP program %u; it takes privilege to tell whose", program);
	} else if (program && is_daemons_program(doctor, program)) {
		finding(out, LEVEL_ERROR, "xdp", nic->name,
			"the daemon's program (%u) has no pin in %s: either the daemon has another "
			"folder, "
			"or it cannot put the pin back, and forwarding ends when it does",
			program, doctor->pin_dir);
		finding_fix(
			out,
			"journalctl -u ringlb -p warning  # or give doctor the daemon's --pin-dir");
	} else if (program) {
		finding(out, LEVEL_ERROR, "xdp", nic->name,
			"another XDP program (%u) is attached, or ours with another --pin-dir",
			program);
		finding_fix(out, "ip link set dev %s %s off  # or use the tool that attached it",
			    SHELL_WORD(nic->name), nic->native_program ? "xdp" : "xdpgeneric");
	} else if (doctor->status) {
		finding(out, LEVEL_ERROR, "xdp", nic->name, "not attached, so nothing is balanced");
		finding_fix(out, "ringlb attach %s", SHELL_WORD(nic->name));
	} else {
		finding(out, LEVEL_OK, "xdp", nic->name, "free for `ringlb run` to attach");
	}
}

static void check_interface(struct doctor *doctor, const char *name, const struct link_info *ours)
{
	const struct nic *nic = nics_named(&doctor->nics, name);
	struct ingress *ingress = &doctor->ingresses[doctor->ingress_count];

	if (!nic) {
		finding(&doctor->findings, LEVEL_ERROR, "interface", name, "no such interface");
		finding_fix(&doctor->findings,
			    "ip -brief link  # put one of these in `interfaces`");
		return;
	}
	for (size_t i = 0; i < doctor->ingress_count; i++)
		if (doctor->ingresses[i].nic == nic)
			return;
	check_state(&doctor->findings, nic);
	check_program(doctor, nic, ours);
	*ingress = (struct ingress){ nic, check_mode(doctor, nic, ours) };
	doctor->ingress_count++;
	doctor_check_offloads(doctor, ingress);
	doctor_check_queues(doctor, ingress);
}

void doctor_check_interfaces(struct doctor *doctor)
{
	struct link_info links[CONFIG_MAX_INTERFACES];
	size_t count = links_list(doctor->pin_dir, links);

	for (size_t i = 0; i < count; i++)
		check_interface(doctor, links[i].name, &links[i]);
	for (size_t i = 0; i < doctor->config->interface_count; i++)
		check_interface(doctor, doctor->config->interfaces[i], NULL);
	if (count || doctor->config->interface_count)
		return;
	finding(&doctor->findings, LEVEL_ERROR, "interface", "",
		"none is attached or configured, so nothing is balanced");
	finding_fix(&doctor->findings, "ringlb attach IFACE  # and list it in `interfaces`");
}
