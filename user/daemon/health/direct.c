/* Channels to the backend's own address, each a connected socket that never blocks. */
#include <errno.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <unistd.h>

#include "daemon/health/channel.h"
#include "daemon/health/watch.h"

static void report_failure(struct channel *channel, int number)
{
	struct probe_fault fault;

	probe_fault_system(&fault, number);
	channel->failed(channel, &fault);
}

static void on_connected(evutil_socket_t fd, short events, void *context)
{
	struct channel *channel = context;
	socklen_t size = sizeof(int);
	int number = 0;

	(void)events;
	getsockopt(fd, SOL_SOCKET, SO_ERROR, &number, &size);
	/* Those two come only after a handshake, from a server that hangs up at once. */
	if (number && number != ECONNRESET && number != EPIPE)
		report_failure(channel, number);
	else
		channel->answered(channel, NULL, 0);
}

static void on_readable(evutil_socket_t fd, short events, void *context)
{
	struct channel *channel = context;
	uint8_t data[65536];
	ssize_t size = recv(fd, data, sizeof(data), 0), header = 0;

	(void)events;
	if (size < 0) {
		if (errno != EAGAIN)
			report_failure(channel, errno);
		return;
	}
	if (channel->raw && channel->target->destination.family == AF_INET)
		header = size ? 4 * (data[0] & 0xf) : 0;
	if (channel->kind != CHANNEL_ECHO ||
	    (size > header && channel_is_echo_reply(channel, data + header, size - header)))
		channel->answered(channel, data + header, size - header);
}

static int open_socket(struct channel *channel)
{
	int family = channel->target->destination.family, flags = SOCK_NONBLOCK | SOCK_CLOEXEC;
	int icmp = family == AF_INET ? IPPROTO_ICMP : IPPROTO_ICMPV6, fd;

	if (channel->kind == CHANNEL_STREAM)
		return socket(family, SOCK_STREAM | flags, 0);
	if (channel->kind == CHANNEL_DATAGRAM)
		return socket(family, SOCK_DGRAM | flags, 0);
	/* Ping sockets need no capability, but net.ipv4.ping_group_range must allow them. */
	fd = socket(family, SOCK_DGRAM | flags, icmp);
	channel->raw = fd < 0;
	return channel->raw ? socket(family, SOCK_RAW | flags, icmp) : fd;
}

/* The handshake's last ACK is held back, and a reset takes its place. So the server is not woken,
 * and no TIME_WAIT uses up the ports. */
static int prepare_stream(int fd)
{
	const struct linger reset = { .l_onoff = 1 };
	const int off = 0;

	return setsockopt(fd, SOL_SOCKET, SO_LINGER, &reset, sizeof(reset)) ||
	       setsockopt(fd, IPPROTO_TCP, TCP_QUICKACK, &off, sizeof(off));
}

static int begin_exchange(const struct channel *channel, int fd)
{
	const struct probe_target *target = channel->target;
	uint16_t port = channel->kind == CHANNEL_ECHO ? 0 : target->method->health.port;
	uint8_t echo[8 + CHANNEL_ECHO_SIZE];
	struct sockaddr_storage peer;
	socklen_t size = address_to_socket(&target->destination, port, &peer);

	if (channel->kind == CHANNEL_STREAM && prepare_stream(fd))
		return -1;
	if (connect(fd, (struct sockaddr *)&peer, size) && errno != EINPROGRESS)
		return -1;
	if (channel->kind == CHANNEL_STREAM)
		return 0;
	if (channel->kind == CHANNEL_ECHO)
		return send(fd, echo, channel_echo_request(channel, fd, echo), 0) < 0 ? -1 : 0;
	return send(fd, channel->payload, channel->payload_size, 0) < 0 ? -1 : 0;
}

int direct_open(struct event_base *base, struct channel *channel, struct probe_fault *fault)
{
	bool stream = channel->kind == CHANNEL_STREAM;
	int fd = open_socket(channel);

	if (fd < 0 && errno == EPERM)
		return probe_fault_set(fault, PROBE_UNSENT,
				       "ping needs CAP_NET_RAW, or net.ipv4.ping_group_range");
	if (fd < 0)
		return probe_fault_system(fault, errno);
	if (begin_exchange(channel, fd)) {
		probe_fault_system(fault, errno);
		close(fd);
		return -1;
	}
	if (watch_open(&channel->watch, base, fd, stream ? EV_WRITE : EV_READ | EV_PERSIST,
		       stream ? on_connected : on_readable, channel))
		return probe_fault_system(fault, ENOMEM);
	return 0;
}

void direct_close(struct channel *channel)
{
	watch_close(&channel->watch);
}
