/* Questions to the kernel over rtnetlink, which answers at once, and the reading of its answers. */
#pragma once

#include <libmnl/libmnl.h>
#include <linux/rtnetlink.h>

#include "lib/address.h"

enum {
	NETLINK_BUFFER_SIZE = 32768
};

struct netlink_request {
	_Alignas(struct nlmsghdr) char bytes[256];
};

/* Starts a message in `request` with the `size` bytes of `header`. */
struct nlmsghdr *netlink_start(struct netlink_request *request, uint16_t type, uint16_t flags,
			       const void *header, size_t size);
/* Calls `read`, if given, for each message of the answer. `socket` must not block. Zero or negative
 * errno. */
int netlink_ask(struct mnl_socket *socket, const struct nlmsghdr *request, mnl_cb_t read,
		void *context);

/* True for a result that tells of a shortage on this host, and is no answer to the question. */
bool netlink_is_failure(int result);

/* These return NULL where the attribute is absent; `nest` may be NULL. */
const struct nlattr *netlink_find_in(const void *attributes, size_t size, uint16_t type);
const struct nlattr *netlink_find(const struct nlmsghdr *message, size_t header_size,
				  uint16_t type);
const struct nlattr *netlink_find_nested(const struct nlattr *nest, uint16_t type);

/* Copies a payload of exactly `size` bytes. False, and no copy, for NULL or another size. */
bool netlink_copy(const struct nlattr *attribute, void *out, size_t size);
/* These give zeroes for NULL. */
uint32_t netlink_u32(const struct nlattr *attribute);
struct address netlink_address(const struct nlattr *attribute, uint8_t family);
