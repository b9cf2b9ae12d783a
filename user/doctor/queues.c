/* Queues against CPUs. A frame that leaves by another card than it came by is sent on the queue of
 * the CPU that balanced it, and some drivers drop it where that CPU has none. */
#include <string.h>

#include "doctor/checks.h"

static void check_card(struct doctor *doctor, const struct nic *nic, const char *why,
		       const char *or_else)
{
	uint32_t queues = nic->queues.combined ?: nic->queues.transmit;
	uint32_t most = nic->most_queues.combined ?: nic->most_queues.transmit;
	struct findings *out = &doctor->findings;

	if (!queues || queues >= doctor->cpus || !strcmp(nic->kind, "veth"))
		return;
	if (!driver_redirects_by_cpu(nic->driver)) {
		finding(out, LEVEL_NOTE, "queues", nic->name,
			"%s, and it has %u for %u CPUs; its driver (%s) is not known to drop "
			"frames for that",
			why, queues, doctor->cpus, nic->driver);
		return;
	}
	finding(out, LEVEL_WARNING, "queues", nic->name,
		"%s, and it has %u for %u CPUs; its driver (%s) drops those from CPU %u and up",
		why, queues, doctor->cpus, nic->driver, queues);
	if (most >= doctor->cpus)
		finding_fix(out, "ethtool -L %s combined %u%s", SHELL_WORD(nic->name), doctor->cpus,
			    or_else);
	else
		finding_fix(out, "# keep the balancing cards' interrupts on CPUs 0 to %u%s",
			    queues - 1, or_else);
}

static size_t count_ports(const struct nics *nics, const struct nic *bond)
{
	size_t count = 0;

	for (size_t i = 0; i < nics->set.count; i++)
		count += nic_is_port_of(nics->set.items[i], bond);
	return count;
}

static void check_ports(struct doctor *doctor, const struct nic *bond, const char *why,
			const char *or_else)
{
	for (size_t i = 0; i < doctor->nics.set.count; i++)
		if (nic_is_port_of(doctor->nics.set.items[i], bond))
			check_card(doctor, doctor->nics.set.items[i], why, or_else);
}

/* With the program on a bond, the kernel moves what a port sends to the port that the bond picks.
 */
void doctor_check_queues(struct doctor *doctor, const struct ingress *ingress)
{
	const struct nic *bond = ingress->nic;

	if (ingress->native && !bond->one_active_port && count_ports(&doctor->nics, bond) > 1)
		check_ports(doctor, bond,
			    "its bond moves frames to its queues from the other ports",
			    "  # or list the ports in `interfaces`, in place of the bond");
}

void doctor_check_egress_queues(struct doctor *doctor, const struct nic *nic)
{
	static const char why[] = "frames are redirected to its queues";

	check_card(doctor, nic, why, "");
	check_ports(doctor, nic, why, "");
}
