/* What the attached interfaces mean for forwarding. Nothing here asks the kernel. */
#include <errno.h>

#include "daemon/interfaces.h"

bool interfaces_can_forward(const struct interfaces *set, struct error *why)
{
	for (size_t i = 0; i < set->link_count; i++)
		if (!set->links[i].problem)
			return true;
	if (!set->link_count)
		error_set(why, -ENODEV, "no interface is attached");
	else
		error_set(why, -ENETDOWN, "%s %s%s", set->links[0].name, set->links[0].problem,
			  set->link_count > 1 ? ", and no other attached interface has a link"
					      : "");
	return false;
}

/* True if every frame comes in through this bond, and so can leave by the port that it came by. */
static bool is_sole_bond(const struct interfaces *set, uint32_t ifindex)
{
	const struct item_set *devices = routes_devices(set->host.routes);
	const struct device *bond = devices_find(devices, ifindex);

	if (!bond || bond->kind != DEVICE_BOND)
		return false;
	for (size_t i = 0; i < set->link_count; i++) {
		const struct device *device = devices_find(devices, set->links[i].ifindex);

		if (!device || (device != bond && device->master != ifindex))
			return false;
	}
	return set->link_count;
}

void interfaces_next_hop(const struct interfaces *set, const struct config *config,
			 const struct config_service *service, const struct config_backend *backend,
			 struct next_hop *out)
{
	routes_next_hop(set->host.routes, config, service, backend, out);
	if (!out->resolved)
		return;
	for (size_t i = 0; i < set->link_count; i++)
		if (set->links[i].ifindex == out->ifindex ||
		    routes_leave_by(set->host.routes, backend, set->links[i].ifindex, out))
			break;
	if (is_sole_bond(set, out->ifindex))
		out->ifindex = 0;
}

size_t interfaces_macs(struct interfaces *set, const struct config *config,
		       const struct ingress_mac **out)
{
	set->macs.count = 0;
	for (size_t i = 0; i < set->link_count; i++)
		ingress_macs_add(&set->macs, routes_devices(set->host.routes),
				 set->links[i].ifindex, config);
	*out = set->macs.entries;
	return set->macs.count;
}
