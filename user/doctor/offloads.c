/* Offloads that change frames before XDP sees them, and veth peers that lose what XDP sends. */
#include <stdio.h>
#include <string.h>

#include "doctor/checks.h"

static bool is_below(const struct nic *lower, const struct nic *upper)
{
	return lower->master == upper->ifindex ||
	       (upper->link == lower->ifindex && upper->link_netns < 0 && lower != upper &&
		strcmp(upper->kind, "veth"));
}

static void turn_off(struct findings *out, const struct nic *nic, const char *offload)
{
	finding_fix(out, "ethtool -K %s %s off", SHELL_WORD(nic->name), offload);
}

/* Frames reach a bond, a bridge or a VLAN device through those below, which may merge them. */
static void check_merging(struct doctor *doctor, const struct nic *nic, bool native, bool top)
{
	struct findings *out = &doctor->findings;
	bool stacked = false;

	for (size_t i = 0; i < doctor->nics.set.count; i++)
		if (is_below(doctor->nics.set.items[i], nic)) {
			check_merging(doctor, doctor->nics.set.items[i], native, false);
			stacked = true;
		}
	if (stacked)
		return;
	if (nic->lro) {
		finding(out, LEVEL_ERROR, "lro", nic->name,
			"LRO is on: merged frames are too large to forward, and drivers may refuse "
			"XDP with it");
		turn_off(out, nic, "lro");
	}
	/* The kernel skips GRO on the very device that has a generic program, while it has it. */
	if (nic->gro && !native) {
		finding(out, top ? LEVEL_WARNING : LEVEL_ERROR, "gro", nic->name,
			"GRO is on in generic mode: a frame merged before XDP sees it is too large "
			"to forward, so small requests work and uploads stall");
		turn_off(out, nic, "gro");
	}
}

/* `nic` is a card, and `carrier` that card or its bond. */
static void check_vlans(struct doctor *doctor, const struct nic *nic, const struct nic *carrier)
{
	for (size_t i = 0; nic->strips_vlans && i < doctor->nics.set.count; i++) {
		const struct nic *upper = doctor->nics.set.items[i];

		if (strcmp(upper->kind, "vlan") || !is_below(carrier, upper))
			continue;
		finding(&doctor->findings, LEVEL_WARNING, "vlan", nic->name,
			"VLAN offload hides the tag of %s from XDP, so frames may leave on the "
			"wrong VLAN",
			upper->name);
		turn_off(&doctor->findings, nic, "rxvlan");
		return;
	}
}

static void set_on_peer(struct findings *out, const struct veth_peer *peer, const char *setting)
{
	if (*peer->netns)
		finding_fix(out, "nsenter --net=%s ethtool -K %s %s", SHELL_WORD(peer->netns),
			    SHELL_WORD(peer->nic.name), setting);
	else
		finding_fix(out, "ethtool -K %s %s", SHELL_WORD(peer->nic.name), setting);
}

static void check_hidden_peer(struct findings *out, const struct nic *veth, bool native)
{
	if (native && veth->native_xdp == ANSWER_YES && veth->takes_redirects == ANSWER_NO) {
		finding(out, LEVEL_ERROR, "veth", veth->name,
			"its peer has neither GRO nor an XDP program, and drops what native XDP "
			"sends");
		finding_fix(out, "ethtool -K PEER gro on  # where the peer, device %u, is",
			    veth->link);
		return;
	}
	finding(out, LEVEL_NOTE, "veth", veth->name,
		"its peer, device %u of another namespace, is out of reach and was not checked",
		veth->link);
	finding_fix(out, "ethtool -K PEER tx off%s  # there", native ? " gro on" : "");
}

static void check_peer(struct doctor *doctor, const struct nic *veth, bool native, bool ingress)
{
	struct findings *out = &doctor->findings;
	struct veth_peer peer;

	if (!nics_peer(&doctor->nics, veth, &peer)) {
		check_hidden_peer(out, veth, native);
		return;
	}
	if (native && !peer.nic.gro && !peer.nic.native_program) {
		finding(out, LEVEL_ERROR, "veth", veth->name,
			"its peer %s has neither GRO nor an XDP program, and drops what native XDP "
			"sends",
			peer.nic.name);
		set_on_peer(out, &peer, "gro on");
	}
	if (ingress && peer.nic.tx_checksums) {
		finding(out, LEVEL_WARNING, "veth", veth->name,
			"its peer %s offloads checksums and segmentation: packets made on this "
			"machine arrive unfinished, and backends drop them",
			peer.nic.name);
		set_on_peer(out, &peer, "tx off");
	}
}

static void check_card(struct doctor *doctor, const struct nic *nic, bool native)
{
	const struct nic *master = nics_find(&doctor->nics, nic->master);

	check_vlans(doctor, nic, master && nic_is_port_of(nic, master) ? master : nic);
	if (!strcmp(nic->kind, "veth"))
		check_peer(doctor, nic, native, true);
}

void doctor_check_offloads(struct doctor *doctor, const struct ingress *ingress)
{
	size_t before = json_array_size(doctor->findings.list);
	const struct nic *nic = ingress->nic;

	check_merging(doctor, nic, ingress->native, true);
	for (size_t i = 0; i < doctor->nics.set.count; i++)
		if (nic_is_port_of(doctor->nics.set.items[i], nic))
			check_card(doctor, doctor->nics.set.items[i], ingress->native);
	if (strcmp(nic->kind, "bond"))
		check_card(doctor, nic, ingress->native);
	if (json_array_size(doctor->findings.list) == before)
		finding(&doctor->findings, LEVEL_OK, "offloads", nic->name, "none is in the way");
}

void doctor_check_egress(struct doctor *doctor, const struct nic *nic)
{
	if (!strcmp(nic->kind, "veth")) {
		check_peer(doctor, nic, true, false);
		return;
	}
	if (nic->takes_redirects == ANSWER_YES)
		return;
	finding(&doctor->findings, nic->takes_redirects == ANSWER_NO ? LEVEL_ERROR : LEVEL_WARNING,
		"redirect", nic->name,
		"backends are behind it, and its driver (%s) %s frames from another interface's "
		"native XDP; many take them only with a program of their own",
		nic->driver, nic->takes_redirects == ANSWER_NO ? "drops" : "may drop");
	finding_fix(&doctor->findings, "ringlb attach %s  # or set `xdp_mode: generic`",
		    SHELL_WORD(nic->name));
}
