/* The interfaces that replies leave by. A record has an index, which means nothing to a peer and
 * nothing once its interface has been deleted and made again. */
#include <string.h>
#include <sys/ioctl.h>
#include <unistd.h>

#include "dataplane/nat/state.h"

static struct nat_device *make_room(struct nat_devices *devices)
{
	struct nat_device *device = &devices->known[devices->count++ % NAT_KNOWN_DEVICES];

	*device = (struct nat_device){ .mtu = UINT16_MAX };
	return device;
}

const struct nat_device *nat_device_by_index(struct nat_devices *devices, uint32_t ifindex)
{
	struct nat_device *device;

	for (size_t i = 0; i < devices->count && i < NAT_KNOWN_DEVICES; i++)
		if (devices->known[i].ifindex == ifindex)
			return &devices->known[i];
	device = make_room(devices);
	device->ifindex = ifindex;
	if (!if_indextoname(ifindex, device->name))
		memset(device->name, 0, sizeof(device->name));
	return device;
}

static void describe_device(struct nat_device *device)
{
	int fd = socket(AF_UNIX, SOCK_DGRAM | SOCK_CLOEXEC, 0);
	struct ifreq request = { 0 };

	if (fd < 0)
		return;
	memcpy(request.ifr_name, device->name, IF_NAMESIZE - 1);
	if (!ioctl(fd, SIOCGIFINDEX, &request))
		device->ifindex = request.ifr_ifindex;
	if (!ioctl(fd, SIOCGIFHWADDR, &request))
		memcpy(device->mac, request.ifr_hwaddr.sa_data, sizeof(device->mac));
	if (!ioctl(fd, SIOCGIFMTU, &request) && request.ifr_mtu < UINT16_MAX)
		device->mtu = request.ifr_mtu;
	close(fd);
}

const struct nat_device *nat_device_by_name(struct nat_devices *devices,
					    const char name[IF_NAMESIZE])
{
	struct nat_device *device;

	for (size_t i = 0; i < devices->count && i < NAT_KNOWN_DEVICES; i++)
		if (!memcmp(devices->known[i].name, name, IF_NAMESIZE))
			return &devices->known[i];
	device = make_room(devices);
	memcpy(device->name, name, IF_NAMESIZE);
	describe_device(device);
	return device;
}

static void move_ways(struct dataplane *dp, uint32_t from, const struct nat_device *to)
{
	struct nat_table table;
	struct nat_entry entry;

	if (!nat_table_open(&table, dp))
		return;
	for (uint32_t number = 1; number < table.size; number++) {
		struct lb_nat_way *way = &table.records[number].way;

		if (way->ifindex != from || !nat_table_read(&table, number, &entry))
			continue;
		way->ifindex = to->ifindex;
		memcpy(way->macs, to->mac, sizeof(to->mac));
		nat_table_end_shortcuts(&table, &entry);
	}
}

/* The place of the attached interface with this name, or a new one. */
static struct nat_device *find_attached(struct nat_state *state, const char *name)
{
	for (size_t i = 0; i < NAT_ATTACHED; i++)
		if (!strcmp(state->attached[i].name, name))
			return &state->attached[i];
	return memset(&state->attached[state->attached_count++ % NAT_ATTACHED], 0,
		      sizeof(*state->attached));
}

static void follow_device(struct dataplane *dp, uint32_t ifindex)
{
	struct nat_state *state = nat_state(dp);
	struct nat_device now = { 0 }, *known;

	for (size_t i = 0; i < NAT_ATTACHED; i++)
		if (state->attached[i].ifindex == ifindex)
			return;
	if (!if_indextoname(ifindex, now.name))
		return;
	describe_device(&now);
	known = find_attached(state, now.name);
	if (known->ifindex)
		move_ways(dp, known->ifindex, &now);
	*known = now;
}

void nat_follow_devices(struct dataplane *dp, const struct dataplane_desired *desired)
{
	for (size_t i = 0; i < desired->mac_count; i++)
		follow_device(dp, desired->macs[i].bond ?: desired->macs[i].ifindex);
}
