#include "net/drivers.h"

#include <errno.h>
#include <linux/ethtool.h>
#include <linux/sockios.h>
#include <net/ethernet.h>
#include <stdio.h>
#include <string.h>
#include <sys/ioctl.h>

#include "lib/shell.h"

enum {
	ONE_PAGE_MTU = 3498 /* what fits a page beside XDP's headroom and two VLAN tags */
};

struct driver_limits {
	const char *name;
	uint32_t mtu;           /* the largest that every version takes, with pages of 4 KiB */
	bool mtu_is_lifted;     /* later versions take any */
	bool needs_half_queues; /* XDP takes a queue of its own for each one in use */
	bool refuses_lro;
};

static const struct driver_limits known[] = {
	{ "ena", ONE_PAGE_MTU, .needs_half_queues = true },
	{ "gve", 2032, .needs_half_queues = true, .refuses_lro = true },
	{ "i40e", 3046, .mtu_is_lifted = true },
	{ "ice", 3046, .mtu_is_lifted = true },
	{ "igb", 3046, .mtu_is_lifted = true },
	{ "igc", ETHERMTU, .mtu_is_lifted = true },
	{ "ixgbe", 3046, .mtu_is_lifted = true },
	{ "mlx5_core", ONE_PAGE_MTU, .mtu_is_lifted = true, .refuses_lro = true },
};

static bool ask_ethtool(int socket, const char *device, void *command)
{
	struct ifreq request = { .ifr_data = command };

	snprintf(request.ifr_name, sizeof(request.ifr_name), "%s", device);
	return !ioctl(socket, SIOCETHTOOL, &request);
}

void driver_read(int socket, const char *device, struct driver_facts *out)
{
	struct ethtool_channels channels = { .cmd = ETHTOOL_GCHANNELS };
	struct ethtool_drvinfo info = { .cmd = ETHTOOL_GDRVINFO };
	struct ethtool_value flags = { .cmd = ETHTOOL_GFLAGS };
	struct ifreq request = { 0 };

	*out = (struct driver_facts){ 0 };
	snprintf(out->device, sizeof(out->device), "%s", device);
	snprintf(out->driver, sizeof(out->driver), "%s",
		 ask_ethtool(socket, device, &info) ? info.driver : "unknown");
	memcpy(request.ifr_name, out->device, IF_NAMESIZE);
	out->mtu = ioctl(socket, SIOCGIFMTU, &request) ? 0 : request.ifr_mtu;
	out->lro = ask_ethtool(socket, device, &flags) && flags.data & ETH_FLAG_LRO;
	if (!ask_ethtool(socket, device, &channels))
		return;
	out->queues = (struct driver_queues){ channels.rx_count, channels.tx_count,
					      channels.combined_count };
	out->most_queues =
		(struct driver_queues){ channels.max_rx, channels.max_tx, channels.max_combined };
}

static const struct driver_limits *find_limits(const char *driver)
{
	static const struct driver_limits others = { "", ONE_PAGE_MTU, .mtu_is_lifted = true };

	for (size_t i = 0; i < sizeof(known) / sizeof(*known); i++)
		if (!strcmp(known[i].name, driver))
			return &known[i];
	return &others;
}

#define CAUSE(...) snprintf(out->cause, sizeof(out->cause), __VA_ARGS__)
#define FIX(...) snprintf(out->fix, sizeof(out->fix), __VA_ARGS__)

static bool lacks_spare_queues(const struct driver_facts *facts, const char *device,
			       struct driver_obstacle *out)
{
	const struct driver_queues *now = &facts->queues, *most = &facts->most_queues;
	uint32_t used = now->combined ?: now->transmit, limit = most->combined ?: most->transmit;
	uint32_t fitting = used < limit / 2 ? used : limit / 2;

	if (!limit || (used == fitting && (now->combined || now->receive == now->transmit)))
		return false;
	if (used == fitting)
		CAUSE("%s needs as many receive queues as transmit queues for native XDP, and has "
		      "%u and %u",
		      facts->driver, now->receive, now->transmit);
	else
		CAUSE("%s needs half of its queues free for native XDP, and uses %u of %u",
		      facts->driver, used, limit);
	if (!fitting)
		FIX("ethtool -l %s  # must allow two queues; larger machines do", device);
	else if (now->combined)
		FIX("ethtool -L %s combined %u", device, fitting);
	else
		FIX("ethtool -L %s rx %u tx %u", device, fitting, fitting);
	return true;
}

static bool lacks_veth_queues(const struct driver_facts *facts, const char *device,
			      struct driver_obstacle *out)
{
	CAUSE("its peer sends on more queues than the %u that it receives on",
	      facts->queues.receive);
	if (facts->queues.receive < facts->most_queues.receive)
		FIX("ethtool -L %s rx %u", device, facts->most_queues.receive);
	else
		FIX("ethtool -L PEER tx %u", facts->queues.receive);
	return true;
}

static bool has_large_mtu(const struct driver_facts *facts, const char *device, int refusal,
			  struct driver_obstacle *out)
{
	const struct driver_limits *limits = find_limits(facts->driver);
	bool known_driver = *limits->name;

	if (refusal == -ERANGE && !strcmp(facts->driver, "veth")) {
		CAUSE("its MTU (%u), or its peer's, is too large for native XDP", facts->mtu);
	} else if (facts->mtu > limits->mtu && (refusal || !limits->mtu_is_lifted) &&
		   (known_driver || refusal != -EOPNOTSUPP)) {
		CAUSE("its MTU (%u) is too large for native XDP; %s takes %s %u", facts->mtu,
		      facts->driver, known_driver ? "up to" : "perhaps", limits->mtu);
	} else {
		return false;
	}
	FIX("ip link set %s mtu %u", device, known_driver ? limits->mtu : ETHERMTU);
	return true;
}

static bool has_lro(const struct driver_facts *facts, const char *device,
		    struct driver_obstacle *out)
{
	if (!facts->lro)
		return false;
	CAUSE("LRO is on, which drivers refuse beside native XDP");
	FIX("ethtool -K %s lro off", device);
	return true;
}

bool driver_find_obstacle(const struct driver_facts *facts, int refusal,
			  struct driver_obstacle *out)
{
	const struct driver_limits *limits = find_limits(facts->driver);
	char device[4 * IF_NAMESIZE + 3];

	snprintf(device, sizeof(device), "%.60s", SHELL_WORD(facts->device));
	if (refusal == -ENOSPC && !strcmp(facts->driver, "veth"))
		return lacks_veth_queues(facts, device, out);
	return (limits->needs_half_queues && lacks_spare_queues(facts, device, out)) ||
	       (limits->refuses_lro && has_lro(facts, device, out)) ||
	       has_large_mtu(facts, device, refusal, out) ||
	       (refusal && refusal != -EOPNOTSUPP && has_lro(facts, device, out));
}
