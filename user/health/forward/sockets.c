#include "health/forward/sockets.h"

#include <errno.h>
#include <linux/filter.h>
#include <net/ethernet.h>
#include <netinet/in.h>
#include <netpacket/packet.h>
#include <stdio.h>
#include <sys/un.h>
#include <unistd.h>

enum {
	TAP_BUFFER_BYTES = 8 << 20
};

#define LOAD(size, offset) BPF_STMT(BPF_LD | (size) | BPF_ABS, SKF_NET_OFF + (offset))
#define IF_EQUAL(value, then, otherwise) BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, value, then, otherwise)
#define IF_OUR_PORT BPF_JUMP(BPF_JMP | BPF_JGE | BPF_K, FORWARD_FIRST_PORT, 0, 1)
#define KEEP BPF_STMT(BPF_RET | BPF_K, UINT32_MAX)
#define DROP BPF_STMT(BPF_RET | BPF_K, 0)
#define PROGRAM(steps) (&(struct sock_fprog){ sizeof(steps) / sizeof(*(steps)), steps })

static struct sock_filter ipv4_replies[] = {
	LOAD(BPF_B, 9), /* protocol */
	IF_EQUAL(IPPROTO_ICMP, 3, 0),
	BPF_STMT(BPF_LDX | BPF_B | BPF_MSH, SKF_NET_OFF),    /* header length */
	BPF_STMT(BPF_LD | BPF_H | BPF_IND, SKF_NET_OFF + 2), /* destination port */
	IF_OUR_PORT,
	KEEP,
	DROP,
};

static struct sock_filter ipv6_replies[] = {
	LOAD(BPF_B, 6), /* next header */
	IF_EQUAL(IPPROTO_ICMPV6, 3, 0),
	IF_EQUAL(IPPROTO_FRAGMENT, 2, 0),
	LOAD(BPF_H, 42), /* destination port */
	IF_OUR_PORT,
	KEEP,
	DROP,
};

static struct sock_filter nothing[] = { DROP };

static int close_failed(int fd)
{
	int result = -errno;

	if (fd >= 0)
		close(fd);
	return result;
}

static int open_filtered(int family, int type, const struct sock_fprog *filter)
{
	int fd = socket(family, type | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);

	if (fd < 0 || setsockopt(fd, SOL_SOCKET, SO_ATTACH_FILTER, filter, sizeof(*filter)))
		return close_failed(fd);
	return fd;
}

int sockets_open_tap(int family)
{
	struct sockaddr_ll everywhere = {
		.sll_family = AF_PACKET,
		.sll_protocol = htons(family == AF_INET ? ETHERTYPE_IP : ETHERTYPE_IPV6),
	};
	int fd = open_filtered(AF_PACKET, SOCK_DGRAM,
			       family == AF_INET ? PROGRAM(ipv4_replies) : PROGRAM(ipv6_replies));
	int size = TAP_BUFFER_BYTES;

	if (fd < 0)
		return fd;
	setsockopt(fd, SOL_SOCKET, SO_RCVBUFFORCE, &size, sizeof(size));
	return bind(fd, (struct sockaddr *)&everywhere, sizeof(everywhere)) ? close_failed(fd) : fd;
}

int sockets_open_sender(void)
{
	int fd = socket(AF_PACKET, SOCK_RAW | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
	int size = TAP_BUFFER_BYTES;

	if (fd < 0)
		return -errno;
	setsockopt(fd, SOL_SOCKET, SO_SNDBUFFORCE, &size, sizeof(size));
	return fd;
}

int sockets_hold_port(int family, bool tcp, uint16_t port)
{
	int fd = open_filtered(family, tcp ? SOCK_STREAM : SOCK_DGRAM, PROGRAM(nothing));
	struct sockaddr_storage any;
	socklen_t size = address_to_socket(&(struct address){ .family = family }, port, &any);

	if (fd < 0)
		return fd;
	if (bind(fd, (struct sockaddr *)&any, size) || (tcp && listen(fd, 0)))
		return close_failed(fd);
	return fd;
}

bool sockets_is_local(const struct address *address)
{
	int fd = socket(address->family, SOCK_DGRAM | SOCK_CLOEXEC, 0);
	struct sockaddr_storage local;
	socklen_t size = address_to_socket(address, 0, &local);
	/* Binding alone succeeds on any address where net.ipv4.ip_nonlocal_bind is set. */
	bool is_local =
		fd >= 0 && !bind(fd, (struct sockaddr *)&local, size) &&
		!connect(fd, (struct sockaddr *)&local, address_to_socket(address, 9, &local));

	if (fd >= 0)
		close(fd);
	return is_local;
}

int sockets_listen_locally(char name[FORWARD_RELAY_NAME_SIZE])
{
	int fd = socket(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
	struct sockaddr_un address = { .sun_family = AF_UNIX };
	socklen_t size = sizeof(address);

	if (fd < 0 || bind(fd, (struct sockaddr *)&address, sizeof(address.sun_family)) ||
	    listen(fd, SOMAXCONN) || getsockname(fd, (struct sockaddr *)&address, &size))
		return close_failed(fd);
	snprintf(name, FORWARD_RELAY_NAME_SIZE, "%.15s", address.sun_path + 1);
	return fd;
}
