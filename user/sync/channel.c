#include "sync/channel.h"

#include <errno.h>
#include <event2/bufferevent.h>
#include <event2/bufferevent_ssl.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <openssl/err.h>
#include <string.h>
#include <unistd.h>

enum {
	DIAL_PATIENCE = 15, /* in ticks: two SYNs */
	PATIENCE = 50,
	MAX_HELLO_SIZE = 1024,
	MAX_BACKLOG = 64 << 20,
	LOW_BACKLOG = 64 << 10,
};

struct channel {
	struct channel_options options;
	struct bufferevent *stream;
	bool answered, secure, open;
	bool reading, closed; /* one that is closed while it is read is freed afterwards */
	unsigned silent_ticks;
};

static void fail(struct channel *channel, const char *why)
{
	channel->options.handlers->failed(channel->options.context, channel, why);
}

/* The addresses keep a host from being handed its own hello, or one meant for a third. */
static void take_hello(struct channel *channel, uint8_t type, struct message *body)
{
	struct message_hello hello;
	struct error why;

	if (type != MESSAGE_HELLO || !message_read_hello(body, &hello)) {
		fail(channel, "it sent a malformed message");
	} else if (hello.version != MESSAGE_VERSION) {
		error_set(&why, 0, "it speaks version %u of sync, and this release version %u",
			  hello.version, MESSAGE_VERSION);
		fail(channel, why.text);
	} else if (!address_equal(&hello.from, &channel->options.peer) ||
		   !address_equal(&hello.to, &channel->options.self)) {
		error_set(&why, 0, "it calls itself %s and this host %s; is there NAT in between?",
			  ADDRESS_TEXT(&hello.from), ADDRESS_TEXT(&hello.to));
		fail(channel, why.text);
	} else {
		channel->open = true;
		channel->options.handlers->opened(channel->options.context, channel);
	}
}

/* False if no whole message is there. */
static bool take_message(struct channel *channel, struct evbuffer *input)
{
	uint8_t head[MESSAGE_HEAD_SIZE], type;
	const uint8_t *bytes;
	struct message body;
	size_t size;

	if (evbuffer_copyout(input, head, sizeof(head)) < (ssize_t)sizeof(head))
		return false;
	size = sizeof(head) + message_read_head(head, &type);
	if (size - sizeof(head) > (channel->open ? MESSAGE_MAX_SIZE : MAX_HELLO_SIZE)) {
		fail(channel, "it sent an oversized message");
		return false;
	}
	if (evbuffer_get_length(input) < size || !(bytes = evbuffer_pullup(input, (ssize_t)size)))
		return false;
	body = (struct message){ .at = bytes + sizeof(head), .end = bytes + size };
	*channel->options.received += size;
	if (!channel->open)
		take_hello(channel, type, &body);
	else if (!channel->options.handlers->received(channel->options.context, type, &body) &&
		 !channel->closed)
		fail(channel, "it sent a malformed message");
	return !evbuffer_drain(input, size);
}

static void on_readable(struct bufferevent *stream, void *context)
{
	struct channel *channel = context;

	if (channel->open)
		channel->silent_ticks = 0;
	channel->reading = true;
	while (channel->secure && !channel->closed &&
	       take_message(channel, bufferevent_get_input(stream)))
		if (!channel->closed && channel_backlog(channel) > MAX_BACKLOG)
			fail(channel, "it does not read what it asks for");
	channel->reading = false;
	if (channel->closed)
		channel_close(&channel);
}

static void on_drained(struct bufferevent *stream, void *context)
{
	struct channel *channel = context;

	(void)stream;
	if (channel->open && channel->options.handlers->drained)
		channel->options.handlers->drained(channel->options.context);
}

static const char *explain(struct channel *channel, int code)
{
	const char *why = NULL;
	unsigned long error;

	while ((error = bufferevent_get_openssl_error(channel->stream))) {
		channel->answered |= tls_blames_key(error);
		if (tls_blames_key(error))
			return "its key differs from ours, so nothing is shared with it";
		if (ERR_GET_LIB(error) == ERR_LIB_SSL &&
		    ERR_GET_REASON(error) != SSL_R_UNEXPECTED_EOF_WHILE_READING)
			why = channel->secure ? "what it sent was damaged on the way"
					      : "it does not speak TLS 1.3 with a pre-shared key";
	}
	if (why)
		return why;
	channel->answered |= code == ECONNREFUSED;
	if (code == ECONNREFUSED)
		return "connection refused; is ringlb running there?";
	if (code == EHOSTUNREACH || code == ENETUNREACH || code == ETIMEDOUT)
		return strerror(code);
	return channel->secure ? "it closed the connection"
			       : "it hung up at once; does its sync.peers list this host?";
}

static void on_event(struct bufferevent *stream, short what, void *context)
{
	struct channel *channel = context;
	const struct message_hello hello = { MESSAGE_VERSION, channel->options.self,
					     channel->options.peer };

	if (!(what & BEV_EVENT_CONNECTED)) {
		fail(channel, explain(channel, errno));
	} else if (!tls_is_authentic(bufferevent_openssl_get_ssl(stream))) {
		fail(channel, "it has not shown that it has the key");
	} else {
		channel->answered = channel->secure = true;
		message_write_hello(channel_output(channel), &hello);
	}
}

static void count_output(struct evbuffer *output, const struct evbuffer_cb_info *change,
			 void *context)
{
	struct channel *channel = context;

	(void)output;
	*channel->options.sent += change->n_added;
}

static struct channel *channel_new(const struct channel_options *options, int fd,
				   enum bufferevent_ssl_state side)
{
	struct channel *channel = calloc(1, sizeof(*channel));
	SSL *connection =
		channel ? tls_connection(options->tls, side == BUFFEREVENT_SSL_CONNECTING) : NULL;

	setsockopt(fd, IPPROTO_TCP, TCP_NODELAY, &(int){ 1 }, sizeof(int));
	if (connection)
		channel->stream = bufferevent_openssl_socket_new(options->base, fd, connection,
								 side, BEV_OPT_CLOSE_ON_FREE);
	if (!connection || !channel->stream) {
		free(channel);
		close(fd);
		errno = ENOMEM;
		return NULL;
	}
	channel->options = *options;
	channel->answered = side == BUFFEREVENT_SSL_ACCEPTING;
	evbuffer_add_cb(channel_output(channel), count_output, channel);
	bufferevent_setcb(channel->stream, on_readable, on_drained, on_event, channel);
	bufferevent_setwatermark(channel->stream, EV_WRITE, LOW_BACKLOG, 0);
	bufferevent_set_max_single_write(channel->stream, LOW_BACKLOG);
	bufferevent_enable(channel->stream, EV_READ | EV_WRITE);
	return channel;
}

struct channel *channel_dial(const struct channel_options *options, uint16_t port)
{
	int fd = socket(options->peer.family, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0), code;
	struct sockaddr_storage from, to;
	socklen_t size = address_to_socket(&options->self, 0, &from);

	if (fd < 0)
		return NULL;
	address_to_socket(&options->peer, port, &to);
	if (!bind(fd, (struct sockaddr *)&from, size) &&
	    (!connect(fd, (struct sockaddr *)&to, size) || errno == EINPROGRESS))
		return channel_new(options, fd, BUFFEREVENT_SSL_CONNECTING);
	code = errno;
	close(fd);
	errno = code;
	return NULL;
}

struct channel *channel_accept(const struct channel_options *options, int fd)
{
	return channel_new(options, fd, BUFFEREVENT_SSL_ACCEPTING);
}

void channel_close(struct channel **channel)
{
	struct channel *closing = *channel;

	*channel = NULL;
	if (!closing)
		return;
	closing->closed = true;
	if (closing->reading)
		return;
	evbuffer_remove_cb(channel_output(closing), count_output, closing);
	bufferevent_free(closing->stream);
	free(closing);
	ERR_clear_error();
}

bool channel_is_answered(struct channel *channel)
{
	struct sockaddr_storage peer;

	if (!channel->answered)
		channel->answered =
			!getpeername(bufferevent_getfd(channel->stream), (struct sockaddr *)&peer,
				     &(socklen_t){ sizeof(peer) });
	return channel->answered;
}

void channel_tick(struct channel *channel)
{
	channel->silent_ticks++;
	if (!channel_is_answered(channel) && channel->silent_ticks > DIAL_PATIENCE)
		fail(channel, "no answer; is it down, or does a firewall drop the port?");
	else if (channel->silent_ticks > PATIENCE)
		fail(channel, "it has been silent for 5 s");
	else if (channel_backlog(channel) > MAX_BACKLOG)
		fail(channel, "it does not read what it is sent");
}

struct evbuffer *channel_output(const struct channel *channel)
{
	return bufferevent_get_output(channel->stream);
}

size_t channel_backlog(const struct channel *channel)
{
	return evbuffer_get_length(channel_output(channel));
}
