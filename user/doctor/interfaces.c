/* A balancer's interfaces: their state, whose XDP program they have, and in which mode. */
#include <net/if_arp.h>
#include <string.h>

#include "dataplane/links.h"
#include "doctor/checks.h"

enum {
	ONE_PAGE_MTU = 3498 /* what fits a page beside XDP's headroom and two VLAN tags */
};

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

/* Why native XDP will not attach, or NULL. */
static const char *native_obstacle(const struct nic *nic)
{
	if (nic->native_xdp == ANSWER_NO || !strcmp(nic->kind, "bridge") ||
	    !strcmp(nic->kind, "vlan") || !strcmp(nic->kind, "macvlan"))
		return "has no native XDP";
	if (nic->large_xdp == ANSWER_NO && nic->mtu > ONE_PAGE_MTU)
		return "has no native XDP at this MTU";
	return NULL;
}

static void report_generic(struct findings *out, const struct nic *nic, enum config_xdp_mode mode)
{
	const char *obstacle = native_obstacle(nic) ?: "refused native XDP";

	if (mode == XDP_MODE_GENERIC) {
		finding(out, LEVEL_OK, "mode", nic->name, "generic XDP, as configured");
		return;
	}
	finding(out, mode == XDP_MODE_NATIVE ? LEVEL_ERROR : LEVEL_WARNING, "mode", nic->name,
		"the driver (%s) %s, %s", nic->driver, obstacle,
		mode == XDP_MODE_NATIVE ? "which `xdp_mode: native` demands"
					: "which leaves the slower generic mode");
	if (nic->native_xdp == ANSWER_YES && nic->mtu > ONE_PAGE_MTU)
		finding_fix(out, "ip link set dev %s mtu %d  # and attach again",
			    SHELL_WORD(nic->name), ONE_PAGE_MTU);
	else
		finding_fix(out, "# use another device, or accept this with `xdp_mode: generic`");
}

/* True for native mode. */
static bool check_mode(struct doctor *doctor, const struct nic *nic, const struct link_info *ours)
{
	enum config_xdp_mode mode = doctor->config->xdp_mode;
	bool native = ours ? ours->mode == XDP_MODE_NATIVE
			   : mode != XDP_MODE_GENERIC && !native_obstacle(nic);

	if (!native)
		report_generic(&doctor->findings, nic, mode);
	else if (ours || nic->native_xdp == ANSWER_YES)
		finding(&doctor->findings, LEVEL_OK, "mode", nic->name, "native XDP, driver %s",
			nic->driver);
	else
		finding(&doctor->findings, LEVEL_NOTE, "mode", nic->name,
			"this kernel does not tell whether the driver (%s) has native XDP; `run` "
			"will",
			nic->driver);
	return native;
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
