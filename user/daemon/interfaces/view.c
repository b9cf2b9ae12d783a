/* What the attached interfaces mean for forwarding. */
#include <errno.h>

#include "daemon/interfaces.h"

static bool takes_replies(const struct interfaces *set, const struct config *config,
			  uint32_t ifindex)
{
	struct next_hop hop;

	for (size_t s = 0; s < config->service_count; s++) {
		const struct config_service *service = &config->services[s];

		for (size_t b = 0; forward_mode(service->forward)->translates_destination &&
				   b < service->backend_count;
		     b++) {
			interfaces_next_hop(set, config, service, &service->backends[b], &hop);
			if (hop.ifindex == ifindex)
				return true;
		}
	}
	return false;
}

/* The inner arm of a NAT balancer is attached for the backends' replies, and brings no clients. */
static bool is_inner_arm(const struct interfaces *set, uint32_t ifindex)
{
	const struct config *config = *set->host.config;

	return config && takes_replies(set, config, ifindex) &&
	       !routes_default_leaves_by(set->host.routes, ifindex);
}

/* The first wanted interface that has no link, or NULL. */
static const char *find_lost(const struct interfaces *set, const char **problem)
{
	for (size_t w = 0; w < set->wanted.count; w++) {
		const struct wanted_interface *wanted = &set->wanted.list[w];
		size_t i = 0;

		while (i < set->link_count && set->links[i].ifindex != wanted->ifindex)
			i++;
		*problem = i < set->link_count ? set->links[i].problem : "is not attached";
		if (*problem)
			return i < set->link_count ? set->links[i].name : wanted->name;
	}
	return NULL;
}

bool interfaces_can_forward(const struct interfaces *set, struct error *why)
{
	const char *problem = NULL, *lost = find_lost(set, &problem);

	for (size_t i = 0; i < set->link_count; i++)
		if (!set->links[i].problem && (!lost || !is_inner_arm(set, set->links[i].ifindex)))
			return true;
	if (!set->link_count || !lost)
		error_set(why, -ENODEV, "no interface is attached");
	else
		error_set(why, -ENETDOWN, "%s %s%s", lost, problem,
			  set->wanted.count > 1
				  ? ", and no other attached interface leads to clients"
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
