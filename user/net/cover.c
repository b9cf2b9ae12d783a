#include "net/cover.h"

#include <errno.h>
#include <linux/fib_rules.h>
#include <netinet/icmp6.h>
#include <netinet/in.h>
#include <netinet/ip_icmp.h>
#include <sys/param.h>

#include "lib/host_ports.h"
#include "net/route_query.h"

enum {
	MOST_RULES = 2000, /* the kernel goes through all of them for each packet that it routes */
	SPARE_RANGES = 10,
};

struct cover {
	struct mnl_socket *socket;
	struct config_range spare[SPARE_RANGES]; /* unused ones are all 0 */
	size_t rules;
};

static struct nlmsghdr *start_rule(struct netlink_request *request, uint16_t type, uint16_t flags,
				   struct fib_rule_hdr header)
{
	struct nlmsghdr *message;

	header.action = FR_ACT_BLACKHOLE;
	message = netlink_start(request, type, flags | NLM_F_ACK, &header, sizeof(header));
	mnl_attr_put_u32(message, FRA_PRIORITY, COVER_PRIORITY);
	mnl_attr_put_u8(message, FRA_PROTOCOL, COVER_PROTOCOL);
	return message;
}

/* Packets of the host's own. An address of family 0, and ports from 0, mean any. */
struct rule {
	uint8_t family, protocol;
	struct address from, to;
	struct config_range from_ports, to_ports;
};

static void put_address(struct nlmsghdr *message, uint16_t type, const struct address *address)
{
	if (address->family)
		mnl_attr_put(message, type, address_size(address), address->bytes);
}

/* A rule cannot name port 0 or 65535. */
static void put_ports(struct nlmsghdr *message, uint16_t type, struct config_range ports)
{
	struct fib_rule_port_range range = { ports.first, MIN(ports.last, UINT16_MAX - 1) };

	if (range.start && range.start <= range.end)
		mnl_attr_put(message, type, sizeof(range), &range);
}

static int add_rule(struct cover *cover, struct rule rule)
{
	struct fib_rule_hdr header = {
		.family = rule.family,
		.src_len = rule.from.family ? 8 * address_size(&rule.from) : 0,
		.dst_len = rule.to.family ? 8 * address_size(&rule.to) : 0,
	};
	struct netlink_request request;
	struct nlmsghdr *message =
		start_rule(&request, RTM_NEWRULE, NLM_F_CREATE | NLM_F_EXCL, header);
	int result;

	if (cover->rules++ >= MOST_RULES)
		return -E2BIG;
	mnl_attr_put_strz(message, FRA_IIFNAME, "lo");
	mnl_attr_put_u8(message, FRA_IP_PROTO, rule.protocol);
	put_address(message, FRA_SRC, &rule.from);
	put_address(message, FRA_DST, &rule.to);
	put_ports(message, FRA_SPORT_RANGE, rule.from_ports);
	put_ports(message, FRA_DPORT_RANGE, rule.to_ports);
	result = netlink_ask(cover->socket, message, NULL, NULL);
	return result == -EEXIST ? 0 : result;
}

/* A closed UDP port is answered by ICMP. The kernel keeps that message's type and code where it
 * keeps a destination port, so a rule can pick it out and leave pings alone. */
static struct rule port_unreachable(const struct address *address)
{
	bool ipv4 = address->family == AF_INET;
	uint16_t kind = ipv4 ? ICMP_DEST_UNREACH << 8 | ICMP_PORT_UNREACH
			     : ICMP6_DST_UNREACH << 8 | ICMP6_DST_UNREACH_NOPORT;

	return (struct rule){ address->family, ipv4 ? IPPROTO_ICMP : IPPROTO_ICMPV6,
			      .from = *address, .to_ports = { kind, kind } };
}

static int cover_address(struct cover *cover, const struct config_service *service,
			 const struct address *address)
{
	int result =
		service->protocols[PROTOCOL_UDP] ? add_rule(cover, port_unreachable(address)) : 0;

	for (size_t i = 0; !result && service->protocols[PROTOCOL_TCP] && i < service->port_count;
	     i++)
		result = add_rule(cover,
				  (struct rule){ address->family, IPPROTO_TCP, .from = *address,
						 .from_ports = service->ports[i] });
	return result;
}

/* Replies under fullnat come to an address of this host too. */
static int cover_backend(struct cover *cover, const struct config_service *service,
			 const struct config_backend *backend)
{
	uint16_t port = config_backend_port(service, backend);
	struct rule rule = { backend->address.family, IPPROTO_TCP, .to = backend->address };
	int result = 0;

	rule.to_ports.first = port ?: service->ports[0].first;
	rule.to_ports.last = port ?: service->ports[service->port_count - 1].last;
	for (size_t i = 0; !result && i < SPARE_RANGES && cover->spare[i].first; i++) {
		rule.from_ports = cover->spare[i];
		result = add_rule(cover, rule);
	}
	return result;
}

static uint32_t length(struct config_range range)
{
	return range.first ? range.last - range.first + 1 : 0;
}

/* Keeps the longest, since fullnat sends from those. */
static void offer_range(struct config_range ranges[SPARE_RANGES], struct config_range offered)
{
	struct config_range *shortest = ranges;

	for (size_t i = 1; i < SPARE_RANGES; i++)
		if (length(ranges[i]) < length(*shortest))
			shortest = &ranges[i];
	if (length(offered) > length(*shortest))
		*shortest = offered;
}

/* Port 65535 is left out, since no rule can name it. */
static void find_spare_ranges(struct config_range ranges[SPARE_RANGES])
{
	bool spare[PORTS];

	host_ports_spare(spare);
	for (struct port_run run = { 0 }; port_run_next(&run, spare, UINT16_MAX);)
		offer_range(ranges, (struct config_range){ run.first, run.end - 1 });
}

static int cover_backends(struct cover *cover, const struct config *config)
{
	int result = 0;

	find_spare_ranges(cover->spare);
	for (size_t s = 0; s < config->service_count; s++) {
		const struct config_service *service = &config->services[s];
		bool exposed = forward_mode(service->forward)->translates_source &&
			       service->protocols[PROTOCOL_TCP];

		for (size_t b = 0; exposed && !result && b < service->backend_count; b++)
			result = cover_backend(cover, service, &service->backends[b]);
	}
	return result;
}

static bool is_held(struct mnl_socket *socket, const struct address *address)
{
	struct route route;

	route_query(socket, address, &(struct address){ 0 }, &route);
	return route.type == RTN_LOCAL || route_is_unanswered(&route);
}

static int cover_services(struct cover *cover, const struct config *config, bool held)
{
	int result = 0;

	for (size_t s = 0; !result && s < config->service_count; s++) {
		const struct config_service *service = &config->services[s];

		for (size_t a = 0; !result && a < service->address_count; a++)
			if (is_held(cover->socket, &service->addresses[a]) == held)
				result = cover_address(cover, service, &service->addresses[a]);
	}
	return result;
}

int cover_raise(struct mnl_socket *socket, const struct config *config, struct error *err)
{
	struct cover cover = { .socket = socket };
	int result = cover_services(&cover, config, true) ?: cover_backends(&cover, config);

	if (result == -E2BIG)
		return error_set(err, result,
				 "it would take more than %d routing rules to prevent that",
				 MOST_RULES);
	if (result)
		return error_system(err, result, "it takes no routing rule to prevent that");
	cover_services(&cover, config, false);
	return 0;
}

void cover_lift(struct mnl_socket *socket)
{
	static const uint8_t families[] = { AF_INET, AF_INET6 };
	struct netlink_request request;

	for (size_t i = 0; i < sizeof(families); i++) {
		const struct nlmsghdr *message = start_rule(
			&request, RTM_DELRULE, 0, (struct fib_rule_hdr){ .family = families[i] });

		for (int n = 0; n < 2 * MOST_RULES && !netlink_ask(socket, message, NULL, NULL);
		     n++)
			continue;
	}
}
