#include "net/netlink.h"

#include <errno.h>
#include <string.h>

struct nlmsghdr *netlink_start(struct netlink_request *request, uint16_t type, uint16_t flags,
			       const void *header, size_t size)
{
	struct nlmsghdr *message;

	*request = (struct netlink_request){ 0 };
	message = mnl_nlmsg_put_header(request->bytes);
	message->nlmsg_type = type;
	message->nlmsg_flags = NLM_F_REQUEST | flags;
	memcpy(mnl_nlmsg_put_extra_header(message, size), header, size);
	return message;
}

/* Every answer is read to its end, even after an error, so none is taken for the next one's. */
int netlink_ask(struct mnl_socket *socket, const struct nlmsghdr *request, mnl_cb_t read,
		void *context)
{
	_Alignas(struct nlmsghdr) char reply[NETLINK_BUFFER_SIZE];
	int result = 0;
	ssize_t size;

	if (mnl_socket_sendto(socket, request, request->nlmsg_len) < 0)
		return -errno;
	do {
		size = mnl_socket_recvfrom(socket, reply, sizeof(reply));
		if (size < 0)
			return result ?: errno == EAGAIN ? 0 : -errno;
		if (mnl_cb_run(reply, size, 0, 0, read, context) < 0)
			result = -errno;
	} while ((request->nlmsg_flags & NLM_F_DUMP) == NLM_F_DUMP);
	return result;
}

bool netlink_is_failure(int result)
{
	return result == -ENOMEM || result == -ENOBUFS || result == -ENOSPC || result == -EINTR;
}

const struct nlattr *netlink_find_in(const void *attributes, size_t size, uint16_t type)
{
	const char *end = (const char *)attributes + size;

	for (const struct nlattr *at = attributes; mnl_attr_ok(at, end - (const char *)at);
	     at = mnl_attr_next(at))
		if (mnl_attr_get_type(at) == type)
			return at;
	return NULL;
}

const struct nlattr *netlink_find(const struct nlmsghdr *message, size_t header_size, uint16_t type)
{
	return netlink_find_in(mnl_nlmsg_get_payload_offset(message, header_size),
			       mnl_nlmsg_get_payload_len(message) - MNL_ALIGN(header_size), type);
}

const struct nlattr *netlink_find_nested(const struct nlattr *nest, uint16_t type)
{
	if (!nest)
		return NULL;
	return netlink_find_in(mnl_attr_get_payload(nest), mnl_attr_get_payload_len(nest), type);
}

bool netlink_copy(const struct nlattr *attribute, void *out, size_t size)
{
	if (!attribute || mnl_attr_get_payload_len(attribute) != size)
		return false;
	memcpy(out, mnl_attr_get_payload(attribute), size);
	return true;
}

uint32_t netlink_u32(const struct nlattr *attribute)
{
	uint32_t value = 0;

	netlink_copy(attribute, &value, sizeof(value));
	return value;
}

struct address netlink_address(const struct nlattr *attribute, uint8_t family)
{
	struct address address = { .family = family };

	if (!netlink_copy(attribute, address.bytes, address_size(&address)))
		address.family = 0;
	return address;
}
