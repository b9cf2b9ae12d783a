/* Listens, and keeps a connection to each peer. */
#include <errno.h>
#include <netinet/in.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

#include "lib/log.h"
#include "lib/socket_address.h"
#include "sync/state.h"

enum {
	REDIAL_TICKS = 5,
	LISTEN_BACKLOG = 64,
};

bool peer_is_connected(const struct peer *peer)
{
	return peer->out.open && peer->in.channel;
}

static void note_connected(struct peer *peer)
{
	if (!peer_is_connected(peer) || peer->was_connected)
		return;
	peer->was_connected = true;
	*peer->dial_problem = *peer->call_problem = '\0';
	log_event(LOG_NOTICE, "sync: connected with the peer %s", ADDRESS_TEXT(&peer->address));
}

/* A problem that lasts is logged once. */
static void note_problem(struct peer *peer, char problem[PROBLEM_SIZE], const char *why)
{
	if (strcmp(peer->dial_problem, why) != 0 && strcmp(peer->call_problem, why) != 0)
		log_event(LOG_WARNING, "sync: peer %s: %s", ADDRESS_TEXT(&peer->address), why);
	snprintf(problem, PROBLEM_SIZE, "%.*s", PROBLEM_SIZE - 1, why);
	peer->was_connected = peer_is_connected(peer);
	sync_wake(peer->sync);
}

static struct channel_options options_for(struct peer *peer,
					  const struct channel_handlers *handlers, void *context)
{
	return (struct channel_options){ .base = peer->sync->host.base,
					 .tls = peer->sync->tls,
					 .self = peer->sync->self,
					 .peer = peer->address,
					 .handlers = handlers,
					 .context = context,
					 .sent = &peer->counts[SYNC_BYTES_SENT],
					 .received = &peer->counts[SYNC_BYTES_RECEIVED] };
}

static void dial_failed(void *context, struct channel *channel, const char *why)
{
	struct peer *peer = context;

	peer->refuses = channel && channel_is_answered(channel);
	sender_stop(peer);
	peer->dial_in = REDIAL_TICKS;
	note_problem(peer, peer->dial_problem, why);
}

static void dial_opened(void *context, struct channel *channel)
{
	struct peer *peer = context;

	peer->refuses = false;
	*peer->dial_problem = '\0';
	if (sender_start(peer))
		note_connected(peer);
	else
		dial_failed(peer, channel, "we are out of memory");
}

static bool dial_received(void *context, enum message_type type, struct message *body)
{
	return sender_take(context, type, body);
}

static void dial_drained(void *context)
{
	struct peer *peer = context;

	if (peer->out.scanning || peer->out.behind || json_object_size(peer->out.changes) ||
	    peer->out.tables_wait)
		sync_wake(peer->sync);
}

static void dial(struct peer *peer)
{
	static const struct channel_handlers handlers = { dial_opened, dial_received, dial_drained,
							  dial_failed };
	struct channel_options options = options_for(peer, &handlers, peer);

	peer->out.channel = channel_dial(&options, peer->sync->port);
	if (!peer->out.channel)
		dial_failed(peer, NULL, strerror(errno));
}

static void call_failed(void *context, struct channel *channel, const char *why)
{
	struct caller *caller = context;
	struct peer *peer = caller->peer;

	if (channel == peer->in.channel)
		receiver_stop(peer);
	else
		channel_close(&caller->channel);
	note_problem(peer, peer->call_problem, why);
}

/* The peer may have restarted, so our own connection is tried at once. */
static void call_opened(void *context, struct channel *channel)
{
	struct caller *caller = context;
	struct peer *peer = caller->peer;

	receiver_stop(peer);
	peer->in.channel = channel;
	caller->channel = NULL;
	if (!receiver_start(peer)) {
		call_failed(caller, channel, "we are out of memory");
		return;
	}
	if (!peer->out.channel || !channel_is_answered(peer->out.channel)) {
		sender_stop(peer);
		dial(peer);
	}
	sender_ping(peer);
	note_connected(peer);
}

static bool call_received(void *context, enum message_type type, struct message *body)
{
	struct caller *caller = context;

	return receiver_take(caller->peer, type, body);
}

static void take_call(struct peer *peer, int fd)
{
	static const struct channel_handlers handlers = { call_opened, call_received, NULL,
							  call_failed };
	struct caller *caller = &peer->callers[peer->calls++ % MAX_CALLERS];
	struct channel_options options = options_for(peer, &handlers, caller);

	channel_close(&caller->channel);
	caller->peer = peer;
	caller->channel = channel_accept(&options, fd);
}

static void on_call(struct evconnlistener *listener, int fd, struct sockaddr *from, int size,
		    void *context)
{
	struct address address = address_from_socket(from);
	struct sync *sync = context;

	(void)listener;
	(void)size;
	FOR_EACH_PEER(peer, sync)
		if (address_equal(&peer->address, &address)) {
			take_call(peer, fd);
			return;
		}
	close(fd);
	if (sync->ticks >= sync->next_complaint) {
		log_event(LOG_WARNING, "sync: refused %s, which is not in sync.peers",
			  ADDRESS_TEXT(&address));
		sync->next_complaint = sync->ticks + UINT64_C(60) * TICKS_IN_A_SECOND;
	}
}

/* For want of descriptors, most likely. The next tick goes on. */
static void on_listener_error(struct evconnlistener *listener, void *context)
{
	(void)context;
	evconnlistener_disable(listener);
}

/* The address may still be in duplicate detection. */
static int open_listener(const struct address *self, uint16_t port)
{
	int fd = socket(self->family, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0), result;
	struct sockaddr_storage name;
	socklen_t size = address_to_socket(self, port, &name);

	if (fd < 0)
		return -errno;
	setsockopt(fd, SOL_SOCKET, SO_REUSEADDR, &(int){ 1 }, sizeof(int));
	setsockopt(fd, IPPROTO_IP, IP_FREEBIND, &(int){ 1 }, sizeof(int));
	if (!bind(fd, (struct sockaddr *)&name, size) && !listen(fd, LISTEN_BACKLOG))
		return fd;
	result = -errno;
	close(fd);
	return result;
}

int peers_listen(struct sync *sync, const struct address *addresses, size_t count, uint16_t port,
		 struct error *err)
{
	struct evconnlistener *listener;
	struct address self = { 0 };
	int fd = host_find_self(addresses, count, &self, err);

	if (fd || (sync->listener && port == sync->port && address_equal(&self, &sync->self)))
		return fd;
	fd = open_listener(&self, port);
	if (fd < 0)
		return error_system(err, fd, "sync: cannot listen at %s",
				    ENDPOINT_TEXT(&self, port));
	listener = evconnlistener_new(
		sync->host.base, on_call, sync,
		LEV_OPT_CLOSE_ON_FREE | LEV_OPT_CLOSE_ON_EXEC | LEV_OPT_DISABLED, 0, fd);
	if (!listener) {
		close(fd);
		return error_system(err, -ENOMEM, "sync: cannot listen");
	}
	evconnlistener_set_error_cb(listener, on_listener_error);
	if (sync->listener)
		evconnlistener_free(sync->listener);
	sync->listener = listener;
	sync->self = self;
	return 0;
}

void peers_start(struct sync *sync)
{
	for (size_t i = 0; i < sync->address_count; i++)
		if (!address_equal(&sync->addresses[i], &sync->self))
			sync->peers[sync->peer_count++] =
				(struct peer){ .sync = sync, .address = sync->addresses[i] };
}

void peers_stop(struct sync *sync)
{
	FOR_EACH_PEER(peer, sync) {
		sender_stop(peer);
		receiver_stop(peer);
		for (size_t i = 0; i < MAX_CALLERS; i++)
			channel_close(&peer->callers[i].channel);
	}
	sync->peer_count = 0;
}

static void tick_peer(struct peer *peer)
{
	for (size_t i = 0; i < MAX_CALLERS; i++)
		if (peer->callers[i].channel)
			channel_tick(peer->callers[i].channel);
	if (peer->in.channel)
		channel_tick(peer->in.channel);
	if (peer->out.channel)
		channel_tick(peer->out.channel);
	else if (!peer->dial_in || !--peer->dial_in)
		dial(peer);
	if (peer->sync->ticks % TICKS_IN_A_SECOND == 0)
		sender_ping(peer);
}

void peers_tick(struct sync *sync)
{
	if (sync->listener)
		evconnlistener_enable(sync->listener);
	FOR_EACH_PEER(peer, sync)
		tick_peer(peer);
}
