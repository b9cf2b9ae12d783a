/* Channels to the backend's own address, each a connected socket that never blocks. */
#include <errno.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <unistd.h>

#include "health/channel.h"
#include "lib/clock.h"
#include "lib/fd_event.h"

static void report_failure(struct channel *channel, int number)
{
	struct probe_fault fault;

	probe_fault_system(&fault, number);
	channel->failed(channel, &fault);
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
	if (!size && channel->kind == CHANNEL_STREAM) {
		channel->failed(channel, &(struct probe_fault){ PROBE_FAILED, CHANNEL_CLOSED });
		return;
	}
	if (channel->raw && channel->target->destination.family == AF_INET)
		header = size ? 4 * (data[0] & 0xf) : 0;
	if (channel->kind != CHANNEL_ECHO ||
	    (size > header && channel_is_echo_reply(channel, data + header, size - header)))
		channel->answered(channel, data + header, size - header);
}

/* Zero or a positive errno. What a server said before it hung up can still be read. */
static int begin_stream(struct channel *channel, int fd)
{
	struct event *event = channel->event;

	if (channel->payload_size &&
	    send(fd, channel->payload, channel->payload_size, MSG_NOSIGNAL) < 0 &&
	    !channel->listens)
		return errno;
	if (!channel->listens)
		return 0;
	event_assign(event, event_get_base(event), fd, EV_READ | EV_PERSIST, on_readable, channel);
	return event_add(event, NULL) ? ENOMEM : 0;
}

static void on_connected(evutil_socket_t fd, short events, void *context)
{
	struct channel *channel = context;
	socklen_t size = sizeof(int);
	int number = 0;

	(void)events;
	getsockopt(fd, SOL_SOCKET, SO_ERROR, &number, &size);
	if (!number && channel->spares)
		spare_sockets_give_back(channel->spares, channel->target->destination.family,
					direct_take_socket(channel));
	/* Those two come only after a handshake, from a server that hangs up at once. */
	else if (!number || number == ECONNRESET || number == EPIPE)
		number = begin_stream(channel, fd);
	if (number)
		report_failure(channel, number);
	else
		channel->answered(channel, NULL, 0);
}

static bool is_bare_handshake(const struct channel *channel)
{
	return channel->kind == CHANNEL_STREAM && !channel->listens && !channel->payload_size;
}

static int open_socket(struct channel *channel)
{
	int family = channel->target->destination.family, flags = SOCK_NONBLOCK | SOCK_CLOEXEC;
	int icmp = family == AF_INET ? IPPROTO_ICMP : IPPROTO_ICMPV6, fd;

	if (is_bare_handshake(channel))
		return spare_sockets_take(channel->spares, family);
	if (channel->kind == CHANNEL_STREAM)
		return socket(family, SOCK_STREAM | flags, 0);
	if (channel->kind == CHANNEL_DATAGRAM)
		return socket(family, SOCK_DGRAM | flags, 0);
	/* Ping sockets need no capability, but net.ipv4.ping_group_range must allow them. */
	fd = socket(family, SOCK_DGRAM | flags, icmp);
	channel->raw = fd < 0;
	return channel->raw ? socket(family, SOCK_RAW | flags, icmp) : fd;
}

/* Past this many probes in a second, a reset takes the place of the handshake's last ACK, which
 * saves both ends the making of a connection. */
static int spare_handshake(struct spare_sockets *spares, int fd)
{
	const unsigned int whole_handshakes = 200;
	int64_t second = clock_now_ms() / 1000;
	const int off = 0;

	if (spares->second != second)
		spares->handshakes = 0;
	spares->second = second;
	if (spares->handshakes++ < whole_handshakes)
		return 0;
	return setsockopt(fd, IPPROTO_TCP, TCP_QUICKACK, &off, sizeof(off));
}

static int bind_to_path(int fd, const struct direct_path *path)
{
	struct sockaddr_storage local;
	const int on = 1;

	if (path->vrf &&
	    setsockopt(fd, SOL_SOCKET, SO_BINDTOIFINDEX, &path->vrf, sizeof(path->vrf)))
		return -1;
	if (!path->source.family)
		return 0;
	/* The port is then chosen with the peer in view, so one port serves many backends. */
	setsockopt(fd, IPPROTO_IP, IP_BIND_ADDRESS_NO_PORT, &on, sizeof(on));
	return bind(fd, (struct sockaddr *)&local, address_to_socket(&path->source, 0, &local));
}

static int begin_exchange(const struct channel *channel, int fd)
{
	const struct probe_target *target = channel->target;
	uint16_t port = channel->kind == CHANNEL_ECHO ? 0 : target->port;
	uint8_t echo[8 + CHANNEL_ECHO_SIZE];
	struct sockaddr_storage peer;
	socklen_t size = address_to_socket(&target->destination, port, &peer);

	if (connect(fd, (struct sockaddr *)&peer, size) && errno != EINPROGRESS)
		return -1;
	if (channel->kind == CHANNEL_STREAM)
		return 0;
	if (channel->kind == CHANNEL_ECHO)
		return send(fd, echo, channel_echo_request(channel, fd, echo), 0) < 0 ? -1 : 0;
	return send(fd, channel->payload, channel->payload_size, 0) < 0 ? -1 : 0;
}

int direct_open(struct event_base *base, struct spare_sockets *spares, struct channel *channel,
		const struct direct_path *path, struct probe_fault *fault)
{
	bool stream = channel->kind == CHANNEL_STREAM;
	int fd;

	channel->spares =
		is_bare_handshake(channel) && !path->source.family && !path->vrf ? spares : NULL;
	fd = open_socket(channel);
	if (fd < 0 && errno == EPERM)
		return probe_fault_set(fault, PROBE_UNSENT,
				       "ping needs CAP_NET_RAW, or net.ipv4.ping_group_range");
	if (fd < 0)
		return probe_fault_system(fault, errno);
	if (bind_to_path(fd, path) || (is_bare_handshake(channel) && spare_handshake(spares, fd)) ||
	    begin_exchange(channel, fd)) {
		probe_fault_sending(fault, errno);
		close(fd);
		return -1;
	}
	if (fd_event_open(&channel->event, base, fd, stream ? EV_WRITE : EV_READ | EV_PERSIST,
			  stream ? on_connected : on_readable, channel))
		return probe_fault_system(fault, ENOMEM);
	return 0;
}

int direct_take_socket(struct channel *channel)
{
	int fd = event_get_fd(channel->event);

	event_free(channel->event);
	channel->event = NULL;
	return fd;
}

void direct_close(struct channel *channel)
{
	fd_event_close(&channel->event);
}
