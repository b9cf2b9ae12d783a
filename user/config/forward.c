#include "config/forward.h"

#include <netinet/ip.h>
#include <netinet/ip6.h>
#include <netinet/udp.h>
#include <string.h>

#include "gue.h"

static const struct forward_mode modes[FORWARD_COUNT] = {
	[FORWARD_IPIP] = { .name = "ipip", .tunnel = true },
	[FORWARD_GUE] = { .name = "gue", .tunnel = true, .over_udp = true },
	[FORWARD_L2] = { .name = "l2", .same_link = true },
	[FORWARD_NAT] = { .name = "nat", .translates_destination = true },
	[FORWARD_FULLNAT] = { .name = "fullnat",
			      .translates_destination = true,
			      .translates_source = true },
};

const struct forward_mode *forward_mode(enum config_forward forward)
{
	return &modes[forward];
}

int forward_find(const char *name)
{
	for (int forward = 0; forward < FORWARD_COUNT; forward++)
		if (!strcmp(modes[forward].name, name))
			return forward;
	return -1;
}

uint32_t forward_overhead(enum config_forward forward, int family, bool second_chance)
{
	size_t hop = family == AF_INET6 ? sizeof(struct in6_addr) : sizeof(struct in_addr);
	size_t bytes = 0;

	if (modes[forward].tunnel)
		bytes += family == AF_INET6 ? sizeof(struct ip6_hdr) : sizeof(struct iphdr);
	if (modes[forward].over_udp)
		bytes += sizeof(struct udphdr) + sizeof(struct gue_header);
	if (modes[forward].over_udp && second_chance)
		bytes += sizeof(struct gue_hops) + GUE_MAX_HOPS * hop;
	return bytes;
}
