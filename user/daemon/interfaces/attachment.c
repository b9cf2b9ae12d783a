#include "daemon/interfaces/attachment.h"

#include <errno.h>
#include <stdio.h>
#include <string.h>

#include "net/devices.h"
#include "net/drivers.h"

static bool find_obstacle_of(const struct attachment *wish, const struct device *device,
			     int refusal, struct driver_obstacle *out)
{
	struct driver_facts facts;

	driver_read(mnl_socket_get_fd(routes_socket(wish->routes)), device->name, &facts);
	return driver_find_obstacle(&facts, refusal, out);
}

/* A bond passes on the refusal of a port. Returns the device at fault, or NULL. */
static const struct device *find_obstacle(const struct attachment *wish,
					  const struct device *device, int refusal,
					  struct driver_obstacle *out)
{
	const struct item_set *devices = routes_devices(wish->routes);

	if (device->kind != DEVICE_BOND)
		return find_obstacle_of(wish, device, refusal, out) ? device : NULL;
	for (size_t i = 0; i < devices->count; i++) {
		const struct device *port = devices->items[i];

		if (port->master == device->ifindex && find_obstacle_of(wish, port, refusal, out))
			return port;
	}
	return NULL;
}

static int explain_native(const struct attachment *wish, const struct device *device, int refusal,
			  const char *lead, struct error *err)
{
	struct driver_obstacle obstacle;
	const struct device *culprit = find_obstacle(wish, device, refusal, &obstacle);

	if (culprit)
		return error_set(
			err, refusal,
			"%s: %s: the driver refused%s%s: %s; run `%s`, or set `xdp_mode: generic`",
			device->name, lead, culprit == device ? "" : " on its port ",
			culprit == device ? "" : culprit->name, obstacle.cause, obstacle.fix);
	if (refusal == -EOPNOTSUPP)
		return error_set(
			err, refusal,
			"%s: %s: %s; `xdp_mode: generic` works on any interface, more slowly",
			device->name, lead,
			device->kind == DEVICE_BOND
				? "the bond's mode, or a port's driver, has no native XDP"
				: "its driver has no native XDP, or not with the present offloads");
	return error_set(err, refusal,
			 "%s: %s: the driver refused native XDP (%s); see `dmesg` and "
			 "`ringlb doctor`, or set `xdp_mode: generic`",
			 device->name, lead, strerror(-refusal));
}

static int explain_taken(const struct link_info *link, int refusal, struct error *err)
{
	enum config_xdp_mode mode;
	uint32_t id = link_program_on(link->ifindex, &mode);

	if (!id)
		return error_set(err, refusal,
				 "%s: cannot attach: a bond that it belongs to, or one of its "
				 "members, has an XDP program; detach that first",
				 link->name);
	return error_set(err, refusal,
			 "%s: cannot attach: XDP program %u is already there; detach it first "
			 "(`ip link set dev %s %s off`, or with the tool that attached it)",
			 link->name, id, link->name,
			 mode == XDP_MODE_NATIVE ? "xdp" : "xdpgeneric");
}

static int create(const struct attachment *wish, const struct device *device,
		  struct link_info *link, struct error *notice, struct error *err)
{
	int result;

	link->mode = wish->mode == XDP_MODE_GENERIC ? XDP_MODE_GENERIC : XDP_MODE_NATIVE;
	result = link_create(link, wish->program);
	if (result == -EBUSY || result == -EEXIST)
		return explain_taken(link, result, err);
	/* That is no word of the driver's, and no reason to settle for the slower mode. */
	if (result == -EMFILE || result == -ENFILE)
		return error_system(err, result, "%s: cannot attach", link->name);
	if (result && wish->mode == XDP_MODE_NATIVE)
		return explain_native(wish, device, result, "cannot attach in native mode", err);
	if (result && wish->mode == XDP_MODE_AUTO) {
		explain_native(wish, device, result, "falling back to generic XDP", notice);
		link->mode = XDP_MODE_GENERIC;
		result = link_create(link, wish->program);
	}
	return result ? error_system(err, result, "%s: cannot attach in generic mode", link->name)
		      : 0;
}

int attachment_make(const struct attachment *wish, struct link_info *out, struct error *notice,
		    struct error *err)
{
	const struct device *device =
		devices_find(routes_fresh_devices(wish->routes), wish->ifindex);
	struct error ignored;
	int result;

	notice->text[0] = '\0';
	if (!device)
		return error_set(err, -ENODEV, "device %u: cannot attach: it is gone",
				 wish->ifindex);
	if (!device->ethernet && !device->loopback)
		return error_set(err, -EINVAL, "%s: cannot attach: not an Ethernet interface",
				 device->name);
	*out = (struct link_info){ .ifindex = wish->ifindex,
				   .problem = device_link_problem(device) };
	memcpy(out->name, device->name, sizeof(out->name));
	result = create(wish, device, out, notice, err);
	if (result)
		return result;
	result = link_pin(out, wish->pin_dir, err);
	if (result >= 0)
		return 0;
	link_remove(out, wish->pin_dir, &ignored);
	return result;
}
