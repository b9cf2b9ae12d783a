#include "support/mock_server.h"

#include <event2/buffer.h>
#include <event2/bufferevent.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <sys/queue.h>

#include "lib/fd_event.h"
#include "support/two_hosts.h"

struct client {
	struct mock_server *server;
	struct bufferevent *stream;
	LIST_ENTRY(client) link;
};

struct running {
	struct mock_server server;
	struct event *watch;
	LIST_HEAD(, client) clients;
	LIST_ENTRY(running) link;
};

static LIST_HEAD(, running) servers;

static size_t reply_size(const struct mock_server *server)
{
	return server->reply_size ?: strlen(server->reply);
}

static void hang_up(struct client *client)
{
	LIST_REMOVE(client, link);
	bufferevent_free(client->stream);
	free(client);
}

static void on_ended(struct bufferevent *stream, short events, void *client)
{
	(void)stream, (void)events;
	hang_up(client);
}

static void on_replied(struct bufferevent *stream, void *context)
{
	const struct linger reset = { .l_onoff = 1 };
	struct client *client = context;

	if (client->server->ending == MOCK_RESETS)
		setsockopt(bufferevent_getfd(stream), SOL_SOCKET, SO_LINGER, &reset, sizeof(reset));
	if (client->server->ending != MOCK_STAYS)
		hang_up(client);
}

static void send_reply(struct client *client)
{
	bufferevent_setcb(client->stream, NULL, on_replied, on_ended, client);
	bufferevent_write(client->stream, client->server->reply, reply_size(client->server));
}

static void on_request(struct bufferevent *stream, void *context)
{
	struct client *client = context;
	struct mock_server *server = client->server;
	struct evbuffer *input = bufferevent_get_input(stream);

	if (evbuffer_search(input, "\r\n\r\n", 4, NULL).pos < 0)
		return;
	server->request_size = evbuffer_remove(input, server->request, sizeof(server->request) - 1);
	server->request[server->request_size] = '\0';
	if (server->reply)
		send_reply(client);
}

static void on_connection(evutil_socket_t listener, short events, void *context)
{
	int fd = accept4(listener, NULL, NULL, SOCK_NONBLOCK | SOCK_CLOEXEC);
	struct running *running = context;
	struct client *client;

	(void)events;
	if (fd < 0)
		return;
	running->server.requests++;
	client = calloc(1, sizeof(*client));
	client->server = &running->server;
	client->stream = bufferevent_socket_new(two_hosts_loop, fd, BEV_OPT_CLOSE_ON_FREE);
	LIST_INSERT_HEAD(&running->clients, client, link);
	bufferevent_setcb(client->stream, on_request, NULL, on_ended, client);
	bufferevent_enable(client->stream, EV_READ);
	if (running->server.speaks_first)
		send_reply(client);
}

static void on_datagram(evutil_socket_t fd, short events, void *context)
{
	struct mock_server *server = context;
	struct sockaddr_storage storage;
	struct sockaddr *peer = (struct sockaddr *)&storage;
	socklen_t peer_size = sizeof(storage);
	uint8_t bytes[512] = { 0 };
	ssize_t size = recvfrom(fd, bytes, sizeof(bytes) - 1, 0, peer, &peer_size);

	(void)events;
	if (size < 0)
		return;
	server->requests++;
	server->request_size = size;
	memcpy(server->request, bytes, sizeof(bytes));
	bytes[1] += server->dns_id_error;
	bytes[2] |= 0x80;
	bytes[3] = server->dns_code;
	if (server->dns)
		sendto(fd, bytes, size, 0, peer, peer_size);
	else if (server->reply)
		sendto(fd, server->reply, reply_size(server), 0, peer, peer_size);
}

struct mock_server *mock_server_start(const char *address, int type, uint16_t port,
				      const char *reply)
{
	int fd = two_hosts_serve(address, type, port);
	struct running *running = calloc(1, sizeof(*running));

	signal(SIGPIPE, SIG_IGN);
	running->server.reply = reply;
	LIST_INSERT_HEAD(&servers, running, link);
	fd_event_open(&running->watch, two_hosts_loop, fd, EV_READ | EV_PERSIST,
		      type == SOCK_STREAM ? on_connection : on_datagram, running);
	return &running->server;
}

void mock_server_stop(struct mock_server *server)
{
	struct running *running = (struct running *)server;

	for (struct client *client = LIST_FIRST(&running->clients), *next; client; client = next) {
		next = LIST_NEXT(client, link);
		hang_up(client);
	}
	fd_event_close(&running->watch);
	LIST_REMOVE(running, link);
	free(running);
}

void mock_server_stop_all(void)
{
	for (struct running *running = LIST_FIRST(&servers), *next; running; running = next) {
		next = LIST_NEXT(running, link);
		mock_server_stop(&running->server);
	}
}
