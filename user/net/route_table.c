#include "net/route_table.h"

#include <errno.h>
#include <libmnl/libmnl.h>
#include <linux/rtnetlink.h>
#include <stdlib.h>

enum {
	REQUEST_SIZE = 256,
	REPLY_SIZE = 32768
};

struct session {
	const struct route_table *table;
	struct mnl_socket *socket;
	struct address *found;
	size_t found_count, capacity;
};

int route_table_order(const void *a, const void *b)
{
	return address_compare(a, b);
}

static int note_route(const struct nlmsghdr *message, void *context)
{
	const struct rtmsg *route = mnl_nlmsg_get_payload(message);
	struct session *session = context;
	struct address address = { 0 };
	struct route_table table = { .protocol = route->rtm_protocol };
	const struct nlattr *attribute;

	mnl_attr_for_each(attribute, message, sizeof(*route)) {
		if (mnl_attr_get_type(attribute) == RTA_DST)
			address = address_from_bytes(route->rtm_family,
						     mnl_attr_get_payload(attribute));
		else if (mnl_attr_get_type(attribute) == RTA_TABLE)
			table.id = mnl_attr_get_u32(attribute);
		else if (mnl_attr_get_type(attribute) == RTA_PRIORITY)
			table.metric = mnl_attr_get_u32(attribute);
	}
	if (table.id != session->table->id || table.metric != session->table->metric ||
	    table.protocol != session->table->protocol || !address.family ||
	    route->rtm_dst_len != 8 * address_size(&address))
		return MNL_CB_OK;
	if (session->found_count == session->capacity) {
		size_t capacity = 2 * session->capacity + 16;
		struct address *larger = reallocarray(session->found, capacity, sizeof(*larger));

		if (!larger)
			return MNL_CB_ERROR;
		session->found = larger;
		session->capacity = capacity;
	}
	session->found[session->found_count++] = address;
	return MNL_CB_OK;
}

static struct nlmsghdr *start_request(char *buffer, const struct route_table *table, uint16_t type,
				      uint8_t family)
{
	struct nlmsghdr *message = mnl_nlmsg_put_header(buffer);
	struct rtmsg *route = mnl_nlmsg_put_extra_header(message, sizeof(*route));

	message->nlmsg_type = type;
	message->nlmsg_flags = NLM_F_REQUEST;
	route->rtm_family = family;
	route->rtm_protocol = table->protocol;
	route->rtm_type = RTN_BLACKHOLE;
	mnl_attr_put_u32(message, RTA_TABLE, table->id);
	return message;
}

static int exchange(struct session *session, const struct nlmsghdr *request)
{
	_Alignas(struct nlmsghdr) char reply[REPLY_SIZE];
	ssize_t result = mnl_socket_sendto(session->socket, request, request->nlmsg_len);

	while (result > 0) {
		result = mnl_socket_recvfrom(session->socket, reply, sizeof(reply));
		if (result > 0)
			result = mnl_cb_run(reply, result, 0, 0, note_route, session);
	}
	return result < 0 ? -errno : 0;
}

static int list_routes(struct session *session, uint8_t family)
{
	_Alignas(struct nlmsghdr) char buffer[REQUEST_SIZE];
	struct nlmsghdr *message = start_request(buffer, session->table, RTM_GETROUTE, family);
	int result;

	message->nlmsg_flags |= NLM_F_DUMP;
	result = exchange(session, message);
	/* A table exists only once it has had a route. */
	return result == -ENOENT ? 0 : result;
}

static int change_route(struct session *session, uint16_t type, const struct address *address,
			struct error *err)
{
	_Alignas(struct nlmsghdr) char buffer[REQUEST_SIZE];
	struct nlmsghdr *message = start_request(buffer, session->table, type, address->family);
	struct rtmsg *route = mnl_nlmsg_get_payload(message);
	int result;

	message->nlmsg_flags |= NLM_F_ACK | (type == RTM_NEWROUTE ? NLM_F_CREATE : 0);
	route->rtm_dst_len = 8 * address_size(address);
	mnl_attr_put(message, RTA_DST, address_size(address), address->bytes);
	mnl_attr_put_u32(message, RTA_PRIORITY, session->table->metric);
	result = exchange(session, message);
	if (!result || result == (type == RTM_NEWROUTE ? -EEXIST : -ESRCH))
		return 0;
	return error_system(err, result, "routing table %u: cannot %s the route to %s",
			    session->table->id, type == RTM_NEWROUTE ? "add" : "delete",
			    ADDRESS_TEXT(address));
}

static int apply_differences(struct session *session, const struct address *wanted, size_t count,
			     struct error *err)
{
	const struct address *found = session->found;
	size_t w = 0, f = 0, found_count = session->found_count;
	int result = 0;

	while (w < count || f < found_count) {
		int order = w == count ? 1 : -1;

		if (w < count && f < found_count)
			order = address_compare(&wanted[w], &found[f]);
		if (order < 0)
			result = change_route(session, RTM_NEWROUTE, &wanted[w], err) ?: result;
		else if (order > 0)
			result = change_route(session, RTM_DELROUTE, &found[f], err) ?: result;
		w += order <= 0;
		f += order >= 0;
	}
	return result;
}

static int read_table(struct session *session)
{
	int on = 1, result;

	session->socket = mnl_socket_open2(NETLINK_ROUTE, SOCK_CLOEXEC);
	/* Without strict checking the kernel ignores the filter, and lists every table. */
	if (!session->socket ||
	    mnl_socket_setsockopt(session->socket, NETLINK_GET_STRICT_CHK, &on, sizeof(on)))
		return -errno;
	result = list_routes(session, AF_INET) ?: list_routes(session, AF_INET6);
	if (session->found_count)
		qsort(session->found, session->found_count, sizeof(*session->found),
		      route_table_order);
	return result;
}

int route_table_match(const struct route_table *table, const struct address *addresses,
		      size_t count, struct error *err)
{
	struct session session = { .table = table };
	int result = read_table(&session);

	if (result)
		error_system(err, result, "routing table %u: cannot list the routes", table->id);
	else
		result = apply_differences(&session, addresses, count, err);
	free(session.found);
	if (session.socket)
		mnl_socket_close(session.socket);
	return result;
}
