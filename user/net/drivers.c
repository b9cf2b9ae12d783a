#include "net/drivers.h"

#include <errno.h>
#include <linux/ethtool.h>
#include <linux/sockios.h>
#include <linux/version.h>
#include <net/ethernet.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/utsname.h>

#include "lib/shell.h"

struct driver_limits {
	const char *name;
	uint32_t since;         /* the first kernel in which it has native XDP at all */
	uint32_t mtu;           /* the largest that every version takes, with pages of 4 KiB */
	bool mtu_is_lifted;     /* later versions may take any */
	bool needs_half_queues; /* XDP takes a queue of its own for each one in use */
	bool needs_combined_queues;
	bool refuses_lro;
	bool redirects_by_cpu; /* it takes a redirected frame only if the CPU has a queue */
};

static const struct driver_limits known[] = {
	{ "bnxt_en", .mtu = UINT32_MAX, .needs_combined_queues = true },
	{ "ena", .mtu = ONE_PAGE_MTU, .needs_half_queues = true },
	{ "gve", KERNEL_VERSION(6, 4, 0), .mtu = 2032, .needs_half_queues = true,
	  .refuses_lro = true },
	{ "hv_netvsc", .mtu = ONE_PAGE_MTU, .mtu_is_lifted = true, .refuses_lro = true },
	{ "i40e", .mtu = 3046, .mtu_is_lifted = true, .redirects_by_cpu = true },
	{ "ice", .mtu = 3046, .mtu_is_lifted = true },
	{ "igb", .mtu = 3046 },
	{ "igc", .mtu = ETHERMTU },
	{ "ixgbe", .mtu = 3050, .refuses_lro = true },
	{ "mlx5_core", .mtu = ONE_PAGE_MTU, .mtu_is_lifted = true, .refuses_lro = true,
	  .redirects_by_cpu = true },
	{ "vmxnet3", KERNEL_VERSION(6, 6, 0), .mtu = 3494 },
};

static uint32_t running_kernel(void)
{
	struct utsname system;
	unsigned long major;
	char *rest;

	uname(&system);
	major = strtoul(system.release, &rest, 10);
	return KERNEL_VERSION(major, *rest ? strtoul(rest + 1, NULL, 10) : 0, 0);
}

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

	*out = (struct driver_facts){ .kernel = running_kernel() };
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
	static const struct driver_limits others = { "", .mtu = ONE_PAGE_MTU,
						     .mtu_is_lifted = true };

	for (size_t i = 0; i < sizeof(known) / sizeof(*known); i++)
		if (!strcmp(known[i].name, driver))
			return &known[i];
	return &others;
}

__attribute__((format(printf, 4, 5))) static void append(char *text, size_t size, const char *joint,
							 const char *format, ...)
{
	size_t length = strlen(text);
	va_list args;

	if (length && length + strlen(joint) < size)
		length = stpcpy(text + length, joint) - text;
	va_start(args, format);
	vsnprintf(text + length, size - length, format, args);
	va_end(args);
}

#define CAUSE(...) append(out->cause, sizeof(out->cause), "; also, ", __VA_ARGS__)
#define FIX(...) append(out->fix, sizeof(out->fix), " && ", __VA_ARGS__)

static void note_spare_queues(const struct driver_facts *facts, const char *device,
			      struct driver_obstacle *out)
{
	const struct driver_queues *now = &facts->queues, *most = &facts->most_queues;
	uint32_t used = now->combined ?: now->transmit, limit = most->combined ?: most->transmit;
	uint32_t fitting = used < limit / 2 ? used : limit / 2;

	if (!limit || (used == fitting && (now->combined || now->receive == now->transmit)))
		return;
	if (used == fitting)
		CAUSE("%s needs as many receive queues as transmit queues for native XDP, and has "
		      "%u and %u",
		      facts->driver, now->receive, now->transmit);
	else
		CAUSE("%s needs half of its queues free for native XDP, and uses %u of %u%s",
		      facts->driver, used, limit, fitting ? "" : ", so it takes a larger machine");
	if (!fitting)
		FIX("ethtool -l %s", device);
	else if (now->combined)
		FIX("ethtool -L %s combined %u", device, fitting);
	else
		FIX("ethtool -L %s rx %u tx %u", device, fitting, fitting);
}

static void note_veth_queues(const struct driver_facts *facts, const char *device,
			     struct driver_obstacle *out)
{
	CAUSE("its peer sends on more queues than the %u that it receives on",
	      facts->queues.receive);
	if (facts->queues.receive < facts->most_queues.receive)
		FIX("ethtool -L %s rx %u", device, facts->most_queues.receive);
	else
		FIX("ethtool -L PEER tx %u", facts->queues.receive);
}

static void note_split_queues(const struct driver_facts *facts, const char *device,
			      struct driver_obstacle *out)
{
	if (facts->queues.combined || !facts->queues.receive)
		return;
	CAUSE("%s has native XDP only with combined queues", facts->driver);
	FIX("ethtool -L %s rx 0 tx 0 combined %u", device, facts->queues.receive);
}

/* A driver that is not known may have no native XDP at any MTU, and says that by EOPNOTSUPP. */
static void note_mtu(const struct driver_facts *facts, const char *device, int refusal,
		     struct driver_obstacle *out)
{
	const struct driver_limits *limits = find_limits(facts->driver);
	bool known_driver = *limits->name, too_large = facts->mtu > limits->mtu;

	if (refusal == -ERANGE && !strcmp(facts->driver, "veth"))
		CAUSE("its MTU (%u), or its peer's, is too large for native XDP", facts->mtu);
	else if (too_large && known_driver && (refusal || !limits->mtu_is_lifted))
		CAUSE("its MTU (%u) is too large for native XDP; %s takes up to %u", facts->mtu,
		      facts->driver, limits->mtu);
	else if (too_large && refusal && refusal != -EOPNOTSUPP)
		CAUSE("its MTU (%u) is too large for native XDP; most drivers take 3000",
		      facts->mtu);
	else
		return;
	FIX("ip link set %s mtu %u", device, known_driver ? limits->mtu : ETHERMTU);
}

static void note_lro(const struct driver_facts *facts, const char *device,
		     struct driver_obstacle *out)
{
	if (!facts->lro)
		return;
	CAUSE("LRO is on, which drivers refuse beside native XDP");
	FIX("ethtool -K %s lro off", device);
}

bool driver_find_obstacle(const struct driver_facts *facts, int refusal,
			  struct driver_obstacle *out)
{
	const struct driver_limits *limits = find_limits(facts->driver);
	char device[4 * IF_NAMESIZE + 3];

	snprintf(device, sizeof(device), "%.60s", SHELL_WORD(facts->device));
	*out = (struct driver_obstacle){ 0 };
	if (refusal && facts->kernel < limits->since)
		return false;
	if (refusal == -ENOSPC && !strcmp(facts->driver, "veth"))
		note_veth_queues(facts, device, out);
	if (limits->needs_half_queues)
		note_spare_queues(facts, device, out);
	if (limits->needs_combined_queues)
		note_split_queues(facts, device, out);
	if (refusal != -ENOSPC)
		note_mtu(facts, device, refusal, out);
	if (limits->refuses_lro || (!*out->cause && refusal && refusal != -EOPNOTSUPP))
		note_lro(facts, device, out);
	return *out->cause;
}

bool driver_redirects_by_cpu(const char *driver)
{
	return find_limits(driver)->redirects_by_cpu;
}
