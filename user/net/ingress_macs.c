#include "net/ingress_macs.h"

#include <stdlib.h>
#include <string.h>

/* The entries of one device, which are the last ones. */
struct group {
	struct ingress_macs *macs;
	size_t first;
	struct ingress_mac model;
	bool overflow;
};

static void add_mac(struct group *group, const uint8_t mac[6])
{
	struct ingress_macs *macs = group->macs;

	for (size_t i = group->first; i < macs->count; i++)
		if (!memcmp(macs->entries[i].mac, mac, 6))
			return;
	group->overflow |= macs->count == INGRESS_MAX_MACS;
	if (group->overflow)
		return;
	memcpy(group->model.mac, mac, 6);
	macs->entries[macs->count++] = group->model;
}

/* A balancing bond has its peers send to each port's own MAC, and under Open vSwitch the host's
 * addresses are on ports of the same master. */
static bool answers_for_master(const struct item_set *devices, const struct device *device)
{
	const struct device *master = devices_find(devices, device->master);

	return master && (master->kind == DEVICE_BOND || device->kind == DEVICE_OPENVSWITCH);
}

static void add_group(struct ingress_macs *macs, const struct item_set *devices,
		      const struct device *device, const struct item_set *above,
		      const struct config *config)
{
	const struct device *master = devices_find(devices, device->master);
	struct group group = { macs, macs->count, .model.ifindex = device->ifindex };

	if (master && master->kind == DEVICE_BOND)
		group.model.bond = master->ifindex;
	add_mac(&group, device->mac);
	for (size_t i = 0; i < devices->count; i++) {
		const struct device *other = devices->items[i];

		if (other->ethernet &&
		    (item_set_find(above, &other->ifindex) ||
		     (item_set_find(above, &other->master) && answers_for_master(devices, other))))
			add_mac(&group, other->mac);
	}
	for (size_t i = 0; i < config->mac_count; i++)
		add_mac(&group, config->macs[i]);
	if (group.overflow)
		macs->count = group.first;
}

static bool is_listed(const struct ingress_macs *macs, uint32_t ifindex)
{
	for (size_t i = 0; i < macs->count; i++)
		if (macs->entries[i].ifindex == ifindex)
			return true;
	return false;
}

static void add_device(struct ingress_macs *macs, const struct item_set *devices,
		       const struct device *device, const struct config *config)
{
	struct item_set above = { .key_size = sizeof(uint32_t) };

	if (device->ethernet && !is_listed(macs, device->ifindex) &&
	    item_set_obtain(&above, &device->ifindex, sizeof(uint32_t)) &&
	    devices_add_above(devices, &above))
		add_group(macs, devices, device, &above, config);
	item_set_clear(&above, free);
}

void ingress_macs_add(struct ingress_macs *macs, const struct item_set *devices, uint32_t ifindex,
		      const struct config *config)
{
	const struct device *device = devices_find(devices, ifindex);

	if (!device)
		return;
	for (size_t i = 0; device->kind == DEVICE_BOND && i < devices->count; i++) {
		const struct device *port = devices->items[i];

		if (port->master == ifindex)
			add_device(macs, devices, port, config);
	}
	add_device(macs, devices, device, config);
}
