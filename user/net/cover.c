#include "net/cover.h"

#include <errno.h>
#include <linux/fib_rules.h>
#include <netinet/in.h>
#include <sys/param.h>

#include "net/route_query.h"

enum {
	MOST_RULES = 2000 /* the kernel goes through all of them for each packet that it routes */
};

struct cover {
	struct mnl_socket *socket;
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

/* Discards what the host itself sends from the address, and from the ports unless they are NULL. */
static int add_rule(struct cover *cover, const struct address *address, uint8_t protocol,
		    const struct config_range *ports)
{
	struct fib_rule_hdr header = { address->family, .src_len = 8 * address_size(address) };
	struct netlink_request request;
	struct nlmsghdr *message =
		start_rule(&request, RTM_NEWRULE, NLM_F_CREATE | NLM_F_EXCL, header);
	int result;

	if (cover->rules++ >= MOST_RULES)
		return -E2BIG;
	mnl_attr_put(message, FRA_SRC, address_size(address), address->bytes);
	mnl_attr_put_strz(message, FRA_IIFNAME, "lo");
	mnl_attr_put_u8(message, FRA_IP_PROTO, protocol);
	/* A rule cannot name port 0 or 65535. */
	if (ports && ports->first && ports->first < UINT16_MAX)
		mnl_attr_put(message, FRA_SPORT_RANGE, sizeof(struct fib_rule_port_range),
			     &(struct fib_rule_port_range){ ports->first,
							    MIN(ports->last, UINT16_MAX - 1) });
	result = netlink_ask(cover->socket, message, NULL, NULL);
	return result == -EEXIST ? 0 : result;
}

/* A closed UDP port is answered by ICMP, which rules can tell apart only by its source. */
static int cover_address(struct cover *cover, const struct address *address,
			 const bool protocols[PROTOCOL_COUNT], const struct config_range *ports,
			 size_t port_count)
{
	int result = 0;

	if (protocols[PROTOCOL_UDP])
		result = add_rule(cover, address,
				  address->family == AF_INET ? IPPROTO_ICMP : IPPROTO_ICMPV6, NULL);
	for (size_t i = 0; !result && protocols[PROTOCOL_TCP] && i < port_count; i++)
		result = add_rule(cover, address, IPPROTO_TCP, &ports[i]);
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
				result = cover_address(cover, &service->addresses[a],
						       service->protocols, service->ports,
						       service->port_count);
	}
	return result;
}

int cover_raise(struct mnl_socket *socket, const struct config *config, struct error *err)
{
	struct cover cover = { socket, 0 };
	int result = cover_services(&cover, config, true);

	if (result == -E2BIG)
		return error_set(err, result, "it holds more than %d service addresses and ports",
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
