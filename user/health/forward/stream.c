/* Segments are small enough for any path, and are taken only in order. After a silence everything
 * unacknowledged is sent again. There is no congestion control, as at most SEND_BUFFER bytes are
 * ever under way, and no closing handshake: a reset leaves no state on either side. */
#include "health/forward/stream.h"

#include <errno.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "lib/clock.h"
#include "lib/fd_event.h"

enum {
	SEND_BUFFER = 4096,
	RECEIVE_MSS = 1220,
	FIRST_RETRY_MS = 250,
	LONGEST_RETRY_MS = 2000,
};

struct stream {
	bool connected;
	uint32_t unacknowledged; /* the sequence number of the SYN, and then of `sent[0]` */
	uint32_t expected;
	struct event *retry;
	int retry_ms;
	struct event *local; /* the relay's listener, and then its connection */
	bool relaying, local_ended;
	size_t sent_size;
	uint8_t sent[SEND_BUFFER];
};

static int send_segment(const struct flow *flow, uint8_t flags, uint32_t sequence, const void *data,
			size_t size)
{
	static const uint8_t mss[] = { TCPOPT_MAXSEG, TCPOLEN_MAXSEG, RECEIVE_MSS >> 8,
				       RECEIVE_MSS & 0xff };
	struct tcphdr tcp = {
		.th_sport = htons(flow->port),
		.th_dport = htons(flow->peer_port),
		.th_seq = htonl(sequence),
		.th_ack = flags & TH_ACK ? htonl(flow->stream->expected) : 0,
		.th_off = (sizeof(tcp) + (flags & TH_SYN ? sizeof(mss) : 0)) / 4,
		.th_flags = flags,
		.th_win = htons(TCP_MAXWIN),
	};
	struct packet packet = { 0 };

	packet_prepend(&packet, data, size);
	if (flags & TH_SYN)
		packet_prepend(&packet, mss, sizeof(mss));
	packet_prepend(&packet, &tcp, sizeof(tcp));
	return flow_send(flow, &packet);
}

static uint32_t next_sequence(const struct stream *stream)
{
	return stream->unacknowledged + (stream->connected ? stream->sent_size : 1);
}

static void send_bare(const struct flow *flow, uint8_t flags)
{
	send_segment(flow, flags, next_sequence(flow->stream), NULL, 0);
}

static void send_from(const struct flow *flow, size_t offset)
{
	const struct stream *stream = flow->stream;

	for (; offset < stream->sent_size; offset += CHANNEL_MAX_PAYLOAD) {
		size_t left = stream->sent_size - offset;

		send_segment(flow, TH_ACK | TH_PUSH, stream->unacknowledged + offset,
			     stream->sent + offset,
			     left < CHANNEL_MAX_PAYLOAD ? left : CHANNEL_MAX_PAYLOAD);
	}
}

static void restart_retry(struct stream *stream)
{
	stream->retry_ms = FIRST_RETRY_MS;
	if (stream->connected && !stream->sent_size)
		evtimer_del(stream->retry);
	else
		clock_arm(stream->retry, stream->retry_ms);
}

static void on_retry(evutil_socket_t fd, short events, void *context)
{
	const struct flow *flow = context;
	struct stream *stream = flow->stream;

	(void)fd, (void)events;
	if (stream->connected)
		send_from(flow, 0);
	else
		send_segment(flow, TH_SYN, stream->unacknowledged, NULL, 0);
	if (stream->retry_ms < LONGEST_RETRY_MS)
		stream->retry_ms *= 2;
	clock_arm(stream->retry, stream->retry_ms);
}

int stream_open(struct flow *flow)
{
	struct stream *stream = calloc(1, sizeof(*stream));

	if (!stream || !(stream->retry = evtimer_new(flow->base, on_retry, flow))) {
		free(stream);
		return -ENOMEM;
	}
	flow->stream = stream;
	stream->unacknowledged = arc4random();
	restart_retry(stream);
	return send_segment(flow, TH_SYN, stream->unacknowledged, NULL, 0);
}

void stream_close(struct flow *flow)
{
	if (!flow->stream)
		return;
	send_bare(flow, TH_RST);
	fd_event_close(&flow->stream->local);
	event_free(flow->stream->retry);
	free(flow->stream);
	flow->stream = NULL;
}

static int watch_local(struct flow *flow, int fd, event_callback_fn ready)
{
	fd_event_close(&flow->stream->local);
	return fd_event_open(&flow->stream->local, flow->base, fd, EV_READ | EV_PERSIST, ready,
			     flow);
}

static void on_local_data(evutil_socket_t fd, short events, void *context)
{
	const struct flow *flow = context;
	struct stream *stream = flow->stream;
	size_t before = stream->sent_size;
	ssize_t size = recv(fd, stream->sent + before, SEND_BUFFER - before, 0);

	(void)events;
	if (size > 0) {
		stream->sent_size += size;
		send_from(flow, before);
		restart_retry(stream);
	} else if (!size || errno != EAGAIN) {
		stream->local_ended = true;
	}
	if (stream->local_ended || stream->sent_size == SEND_BUFFER)
		event_del(stream->local);
}

/* An abstract socket is open to every process on the host. */
static bool is_own_connection(int fd)
{
	struct ucred peer;
	socklen_t size = sizeof(peer);

	return !getsockopt(fd, SOL_SOCKET, SO_PEERCRED, &peer, &size) && peer.pid == getpid();
}

static void on_local_connection(evutil_socket_t listener, short events, void *context)
{
	int fd = accept4(listener, NULL, NULL, SOCK_NONBLOCK | SOCK_CLOEXEC);
	struct flow *flow = context;
	struct probe_fault fault;

	(void)events;
	if (fd < 0 && errno == EAGAIN)
		return;
	if (fd >= 0 && !is_own_connection(fd)) {
		close(fd);
		return;
	}
	if (fd < 0 || watch_local(flow, fd, on_local_data)) {
		probe_fault_system(&fault, fd < 0 ? errno : ENOMEM);
		flow->channel->failed(flow->channel, &fault);
		return;
	}
	flow->stream->relaying = true;
}

int stream_relay(struct flow *flow, int listener)
{
	return watch_local(flow, listener, on_local_connection);
}

static void connect_stream(struct flow *flow, const struct tcphdr *tcp)
{
	struct channel *channel = flow->channel;
	struct stream *stream = flow->stream;

	stream->connected = true;
	stream->unacknowledged++;
	stream->expected = ntohl(tcp->th_seq) + 1;
	stream->sent_size = channel->payload_size;
	memcpy(stream->sent, channel->payload, stream->sent_size);
	send_from(flow, 0);
	restart_retry(stream);
	/* A server may speak first. Without listening, the reset takes the ACK's place. */
	if (channel->listens && !stream->sent_size)
		send_bare(flow, TH_ACK);
	if (channel->listens || !stream->sent_size)
		channel->answered(channel, NULL, 0);
}

static void take_handshake(struct flow *flow, const struct tcphdr *tcp)
{
	struct stream *stream = flow->stream;

	if (!(tcp->th_flags & TH_ACK))
		return;
	if (ntohl(tcp->th_ack) != next_sequence(stream)) {
		/* The backend still has an older connection on this port. */
		if (!(tcp->th_flags & TH_RST))
			send_segment(flow, TH_RST, ntohl(tcp->th_ack), NULL, 0);
	} else if (tcp->th_flags & TH_RST) {
		flow_fail(flow, PROBE_FAILED, "connection refused");
	} else if (tcp->th_flags & TH_SYN) {
		connect_stream(flow, tcp);
	}
}

static void take_acknowledgement(struct stream *stream, uint32_t number)
{
	uint32_t taken = number - stream->unacknowledged;

	if (!taken || taken > stream->sent_size)
		return;
	stream->unacknowledged = number;
	stream->sent_size -= taken;
	memmove(stream->sent, stream->sent + taken, stream->sent_size);
	restart_retry(stream);
	if (stream->relaying && !stream->local_ended)
		event_add(stream->local, NULL);
}

/* What the relay has no room for is not acknowledged, and so comes again. */
static void relay_data(struct stream *stream, const struct tcphdr *tcp, const uint8_t *data,
		       size_t size)
{
	uint32_t seen = stream->expected - ntohl(tcp->th_seq);
	int fd = event_get_fd(stream->local);
	ssize_t taken = 0;

	if (seen > size)
		return;
	if (seen < size && (taken = send(fd, data + seen, size - seen, MSG_NOSIGNAL)) < 0)
		return;
	stream->expected += taken;
	if (tcp->th_flags & TH_FIN && seen + (size_t)taken == size) {
		stream->expected++;
		shutdown(fd, SHUT_WR);
	}
}

/* The flow may be gone afterwards. A FIN that comes with new data is left to come again. */
static void report_data(struct flow *flow, const struct tcphdr *tcp, const uint8_t *data,
			size_t size)
{
	struct stream *stream = flow->stream;
	uint32_t seen = stream->expected - ntohl(tcp->th_seq);

	if (seen < size)
		stream->expected += size - seen;
	if (size || tcp->th_flags & TH_SYN)
		send_bare(flow, TH_ACK);
	if (seen < size)
		flow->channel->answered(flow->channel, data + seen, size - seen);
	else if (seen == size && tcp->th_flags & TH_FIN)
		flow_fail(flow, PROBE_FAILED, CHANNEL_CLOSED);
}

static void take_segment(struct flow *flow, const struct tcphdr *tcp, const uint8_t *data,
			 size_t size)
{
	struct stream *stream = flow->stream;

	take_acknowledgement(stream, ntohl(tcp->th_ack));
	if (stream->local && !stream->relaying)
		return;
	if (stream->relaying) {
		relay_data(stream, tcp, data, size);
		if (size || tcp->th_flags & (TH_SYN | TH_FIN))
			send_bare(flow, TH_ACK);
	} else if (flow->channel->listens) {
		report_data(flow, tcp, data, size);
	} else if (!stream->sent_size) {
		flow->channel->answered(flow->channel, NULL, 0);
	}
}

static void take_reset(struct flow *flow, const struct tcphdr *tcp)
{
	const struct stream *stream = flow->stream;

	if (ntohl(tcp->th_seq) - stream->expected > TCP_MAXWIN)
		return;
	/* A whole response may be waiting in the relay, so its reader decides. */
	if (stream->relaying)
		shutdown(event_get_fd(stream->local), SHUT_WR);
	else
		flow_fail(flow, PROBE_FAILED, "connection reset by peer");
}

void stream_receive(struct flow *flow, const uint8_t *segment, size_t size)
{
	struct stream *stream = flow->stream;
	struct tcphdr tcp;
	size_t header;

	if (size < sizeof(tcp))
		return;
	memcpy(&tcp, segment, sizeof(tcp));
	header = 4 * tcp.th_off;
	if (header < sizeof(tcp) || header > size)
		return;
	if (!stream->connected)
		take_handshake(flow, &tcp);
	else if (tcp.th_flags & TH_RST)
		take_reset(flow, &tcp);
	else if (tcp.th_flags & TH_ACK)
		take_segment(flow, &tcp, segment + header, size - header);
}
