#include "net/route_query.h"

#include <errno.h>
#include <string.h>

struct query {
	struct mnl_socket *socket;
	const struct address *destination, *source;
	struct route *route;
};

static struct address find_gateway(const void *attributes, size_t size, uint8_t family)
{
	const struct nlattr *other_family = netlink_find_in(attributes, size, RTA_VIA);
	const struct rtvia *via;

	if (!other_family)
		return netlink_address(netlink_find_in(attributes, size, RTA_GATEWAY), family);
	via = mnl_attr_get_payload(other_family);
	return address_from_bytes(via->rtvia_family, via->rtvia_addr);
}

static int read_choice(const struct nlmsghdr *message, void *context)
{
	const struct rtmsg *header = mnl_nlmsg_get_payload(message);
	const struct nlattr *metrics = netlink_find(message, sizeof(*header), RTA_METRICS);
	struct address gateway =
		find_gateway(RTM_RTA(header), RTM_PAYLOAD(message), header->rtm_family);
	const struct query *query = context;
	struct route *route = query->route;

	route->type = header->rtm_type;
	if (route->type != RTN_UNICAST)
		return MNL_CB_OK;
	route->mtu = netlink_u32(netlink_find_nested(metrics, RTAX_MTU));
	route->source = netlink_address(netlink_find(message, sizeof(*header), RTA_PREFSRC),
					header->rtm_family);
	/* IPv4 names no source when it was given one, which it has then accepted as the host's. */
	if (!route->source.family && query->source && header->rtm_family == AF_INET)
		route->source = *query->source;
	route->on_link = !gateway.family || address_equal(&gateway, query->destination);
	route->exits[0].ifindex = netlink_u32(netlink_find(message, sizeof(*header), RTA_OIF));
	route->exits[0].address = route->on_link ? *query->destination : gateway;
	route->exit_count = 1;
	return MNL_CB_OK;
}

static void add_spare(struct route *route, const struct rtnexthop *hop, uint8_t family)
{
	struct route_exit spare = {
		.ifindex = hop->rtnh_ifindex,
		.address = find_gateway(hop + 1, hop->rtnh_len - sizeof(*hop), family),
	};

	if (route->exit_count < ROUTE_MAX_EXITS && spare.address.family &&
	    !(hop->rtnh_flags & (RTNH_F_DEAD | RTNH_F_LINKDOWN)) &&
	    memcmp(&spare, &route->exits[0], sizeof(spare)))
		route->exits[route->exit_count++] = spare;
}

static int read_spares(const struct nlmsghdr *message, void *context)
{
	const struct nlattr *hops = netlink_find(message, sizeof(struct rtmsg), RTA_MULTIPATH);
	const struct query *query = context;
	const struct rtnexthop *hop;
	int left;

	if (!hops)
		return MNL_CB_OK;
	hop = mnl_attr_get_payload(hops);
	left = mnl_attr_get_payload_len(hops);
	while (left >= (int)sizeof(*hop) && RTNH_OK(hop, left)) {
		add_spare(query->route, hop, query->destination->family);
		left -= RTNH_ALIGN(hop->rtnh_len);
		hop = RTNH_NEXT(hop);
	}
	return MNL_CB_OK;
}

static int ask(struct query *query, unsigned int flags, mnl_cb_t read)
{
	size_t size = address_size(query->destination);
	struct rtmsg header = {
		.rtm_family = query->destination->family,
		.rtm_dst_len = 8 * size,
		.rtm_src_len = query->source ? 8 * size : 0,
		.rtm_flags = flags,
	};
	struct netlink_request request;
	struct nlmsghdr *message =
		netlink_start(&request, RTM_GETROUTE, 0, &header, sizeof(header));

	mnl_attr_put(message, RTA_DST, size, query->destination->bytes);
	if (query->source)
		mnl_attr_put(message, RTA_SRC, size, query->source->bytes);
	if (query->route->vrf)
		mnl_attr_put_u32(message, RTA_OIF, query->route->vrf);
	return netlink_ask(query->socket, message, read, query);
}

void route_query_in(struct mnl_socket *socket, uint32_t vrf, const struct address *destination,
		    const struct address *source, struct route *out)
{
	struct query query = { socket, destination, source, out };

	memset(out, 0, sizeof(*out));
	out->vrf = vrf;
	/* IPv4 refuses a source that the host does not have, which a tunnel may well use. */
	if (!source->family || ask(&query, 0, read_choice)) {
		query.source = NULL;
		out->error = ask(&query, 0, read_choice);
	}
	/* With no route in a VRF, IPv4 may take the destination to be on the VRF device itself. */
	if (vrf && out->exits[0].ifindex == vrf) {
		memset(out, 0, sizeof(*out));
		out->error = -ENETUNREACH;
	}
	if (out->exit_count && !out->on_link)
		ask(&query, RTM_F_FIB_MATCH, read_spares);
}

void route_query(struct mnl_socket *socket, const struct address *destination,
		 const struct address *source, struct route *out)
{
	route_query_in(socket, 0, destination, source, out);
}

bool route_is_unanswered(const struct route *route)
{
	return route->error ? netlink_is_failure(route->error) : !route->type;
}

struct address route_distant_client(int family)
{
	struct address address;

	address_parse(family == AF_INET ? "198.51.100.1" : "3fff::1", &address);
	return address;
}
