#include "doctor/echo.h"

#include <linux/if_ether.h>
#include <netinet/icmp6.h>
#include <netinet/ip.h>
#include <netinet/ip6.h>
#include <netinet/ip_icmp.h>
#include <netpacket/packet.h>
#include <poll.h>
#include <string.h>
#include <unistd.h>

#include "lib/clock.h"
#include "net/route_query.h"

enum {
	ATTEMPTS = 4,
	ATTEMPT_MS = 300,
	LARGEST_PACKET = 4096,
	BUFFER_BYTES = 8 << 20,
	TAPS = 2, /* where they start among the sockets */
};

/* The header of an echo in both families. The sequence number is the target's index. */
struct echo_header {
	uint8_t type, code;
	uint16_t checksum, id, index;
};

void echo_init(struct echo *echo, const struct routes *routes)
{
	*echo = (struct echo){ routes, .sockets = { -1, -1, -1, -1 },
			       .id = getpid() ^ clock_now_ms() };
}

void echo_close(struct echo *echo)
{
	for (size_t i = 0; i < MNL_ARRAY_SIZE(echo->sockets); i++)
		if (echo->sockets[i] >= 0)
			close(echo->sockets[i]);
}

struct echo_target *echo_add(struct echo *echo, const struct config_backend *backend)
{
	for (size_t i = 0; i < echo->count; i++)
		if (address_equal(&echo->targets[i].backend->address, &backend->address))
			return &echo->targets[i];
	if (echo->count == ECHO_MOST_TARGETS) {
		echo->left_out++;
		return NULL;
	}
	echo->targets[echo->count].backend = backend;
	return &echo->targets[echo->count++];
}

static size_t ip_size(bool ipv6)
{
	return ipv6 ? sizeof(struct ip6_hdr) : sizeof(struct iphdr);
}

static void set_option(int fd, int level, int name, int value)
{
	setsockopt(fd, level, name, &value, sizeof(value));
}

static int icmp_socket(struct echo *echo, bool ipv6)
{
	int *fd = &echo->sockets[ipv6], level = ipv6 ? IPPROTO_IPV6 : IPPROTO_IP;

	if (*fd >= 0)
		return *fd;
	*fd = socket(ipv6 ? AF_INET6 : AF_INET, SOCK_RAW | SOCK_NONBLOCK | SOCK_CLOEXEC,
		     ipv6 ? IPPROTO_ICMPV6 : IPPROTO_ICMP);
	set_option(*fd, level, ipv6 ? IPV6_MTU_DISCOVER : IP_MTU_DISCOVER, IP_PMTUDISC_PROBE);
	set_option(*fd, level, ipv6 ? IPV6_TRANSPARENT : IP_TRANSPARENT, 1);
	set_option(*fd, SOL_SOCKET, SO_RCVBUFFORCE, BUFFER_BYTES);
	set_option(*fd, SOL_SOCKET, SO_SNDBUFFORCE, BUFFER_BYTES);
	return *fd;
}

static void put_source(struct msghdr *message, const struct address *source, uint32_t vrf)
{
	struct cmsghdr *control = CMSG_FIRSTHDR(message);
	struct in6_pktinfo six = { .ipi6_ifindex = vrf };
	struct in_pktinfo four = { .ipi_ifindex = vrf };
	bool ipv6 = source->family == AF_INET6;
	size_t size = ipv6 ? sizeof(six) : sizeof(four);

	memcpy(&six.ipi6_addr, source->bytes, sizeof(six.ipi6_addr));
	memcpy(&four.ipi_spec_dst, source->bytes, sizeof(four.ipi_spec_dst));
	*control = (struct cmsghdr){ .cmsg_len = CMSG_LEN(size),
				     .cmsg_level = ipv6 ? IPPROTO_IPV6 : IPPROTO_IP,
				     .cmsg_type = ipv6 ? IPV6_PKTINFO : IP_PKTINFO };
	memcpy(CMSG_DATA(control), ipv6 ? (void *)&six : (void *)&four, size);
	message->msg_controllen = CMSG_SPACE(size);
}

/* The payload is zeroes, so the header alone makes the checksum. For IPv6 the kernel fills it in.
 */
static void send_from(struct echo *echo, const struct echo_target *target, struct address source,
		      uint32_t size)
{
	bool ipv6 = target->backend->address.family == AF_INET6;
	struct echo_header header = { ipv6 ? ICMP6_ECHO_REQUEST : ICMP_ECHO, .id = echo->id,
				      .index = target - echo->targets };
	uint32_t sum = htons(header.type << 8) + header.id + header.index;
	_Alignas(struct cmsghdr) char control[CMSG_SPACE(sizeof(struct in6_pktinfo))] = { 0 };
	uint8_t packet[LARGEST_PACKET] = { 0 };
	struct iovec data = { packet, size ? size - ip_size(ipv6) : sizeof(header) };
	struct sockaddr_storage peer;
	struct msghdr message = { &peer,   address_to_socket(&target->backend->address, 0, &peer),
				  &data,   1,
				  control, sizeof(control),
				  0 };

	header.checksum = ~((sum & 0xffff) + (sum >> 16));
	memcpy(packet, &header, sizeof(header));
	source.family = target->backend->address.family;
	put_source(&message, &source, routes_vrf(echo->routes, target->backend));
	if (data.iov_len <= sizeof(packet))
		sendmsg(icmp_socket(echo, ipv6), &message, 0);
}

void echo_send(struct echo *echo, const struct echo_target *target, uint32_t size)
{
	send_from(echo, target, routes_source(echo->routes, target->backend), size);
}

void echo_send_as_stranger(struct echo *echo, const struct echo_target *target)
{
	int family = target->backend->address.family,
	    *tap = &echo->sockets[TAPS + (family == AF_INET6)];

	if (*tap < 0)
		*tap = socket(AF_PACKET, SOCK_DGRAM | SOCK_NONBLOCK | SOCK_CLOEXEC,
			      htons(family == AF_INET ? ETH_P_IP : ETH_P_IPV6));
	send_from(echo, target, route_distant_client(family), 0);
}

/* The target of the echo that starts at `offset`, if it is one of ours and of this type. */
static struct echo_target *target_at(struct echo *echo, const uint8_t *packet, size_t size,
				     size_t offset, uint8_t type)
{
	struct echo_header header;

	if (size < offset + sizeof(header))
		return NULL;
	memcpy(&header, packet + offset, sizeof(header));
	return header.type == type && header.id == echo->id && header.index < echo->count
		       ? &echo->targets[header.index]
		       : NULL;
}

/* A raw socket gives the IP header only for IPv4. Both "too big" errors end with the MTU. */
static void take_icmp(struct echo *echo, bool ipv6, const uint8_t *packet, size_t size)
{
	size_t start = ipv6 ? 0 : 4 * (packet[0] & 0xf), whole = size + (ipv6 ? ip_size(true) : 0);
	struct echo_target *target =
		target_at(echo, packet, size, start, ipv6 ? ICMP6_ECHO_REPLY : ICMP_ECHOREPLY);
	const uint8_t *icmp = packet + start;

	if (target && whole > target->largest)
		target->largest = whole;
	target = target_at(echo, packet, size, start + sizeof(struct echo_header) + ip_size(ipv6),
			   ipv6 ? ICMP6_ECHO_REQUEST : ICMP_ECHO);
	if (target && (ipv6 ? icmp[0] == ICMP6_PACKET_TOO_BIG
			    : icmp[0] == ICMP_DEST_UNREACH && icmp[1] == ICMP_FRAG_NEEDED))
		target->told_mtu = icmp[6] << 8 | icmp[7];
}

static void take_tapped(struct echo *echo, bool ipv6, const uint8_t *packet, size_t size)
{
	struct echo_target *target = target_at(echo, packet, size, ip_size(ipv6),
					       ipv6 ? ICMP6_ECHO_REPLY : ICMP_ECHOREPLY);
	const struct address stranger = route_distant_client(ipv6 ? AF_INET6 : AF_INET);
	size_t destination =
		ipv6 ? offsetof(struct ip6_hdr, ip6_dst) : offsetof(struct iphdr, daddr);

	if (target && !memcmp(packet + destination, stranger.bytes, address_size(&stranger)))
		target->stranger_heard = true;
}

static void receive(struct echo *echo, size_t index)
{
	uint8_t packet[LARGEST_PACKET];
	struct sockaddr_ll from = { 0 };
	socklen_t from_size = sizeof(from);
	ssize_t size = recvfrom(echo->sockets[index], packet, sizeof(packet), 0,
				(struct sockaddr *)&from, &from_size);

	if (size <= 0)
		return;
	if (index < TAPS)
		take_icmp(echo, index, packet, size);
	else if (from.sll_pkttype == PACKET_HOST)
		take_tapped(echo, index - TAPS, packet, size);
}

static bool all_settled(const struct echo *echo, bool (*settled)(const struct echo_target *target))
{
	for (size_t i = 0; i < echo->count; i++)
		if (!settled(&echo->targets[i]))
			return false;
	return true;
}

static void await(struct echo *echo, bool (*settled)(const struct echo_target *target))
{
	struct pollfd watched[MNL_ARRAY_SIZE(echo->sockets)];
	int64_t deadline = clock_now_ms() + ATTEMPT_MS, left;

	for (size_t i = 0; i < MNL_ARRAY_SIZE(watched); i++)
		watched[i] = (struct pollfd){ .fd = echo->sockets[i], .events = POLLIN };
	while (!all_settled(echo, settled) && (left = deadline - clock_now_ms()) > 0 &&
	       poll(watched, MNL_ARRAY_SIZE(watched), left) > 0)
		for (size_t i = 0; i < MNL_ARRAY_SIZE(watched); i++)
			if (watched[i].revents)
				receive(echo, i);
}

void echo_run(struct echo *echo,
	      void (*send)(struct echo *echo, const struct echo_target *target, int attempt),
	      bool (*settled)(const struct echo_target *target))
{
	for (int attempt = 0; attempt < ATTEMPTS; attempt++) {
		for (size_t i = 0; i < echo->count; i++)
			if (!settled(&echo->targets[i]))
				send(echo, &echo->targets[i], attempt);
		await(echo, settled);
	}
}
