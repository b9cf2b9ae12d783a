/* The daemon's side of the control socket. Nothing here waits for a client. */
#include "control/control.h"

#include <errno.h>
#include <limits.h>
#include <poll.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "lib/clock.h"

enum {
	MAX_CLIENTS = 128,
	IDLE_SECONDS = 30,
	PAUSE_MS = 20,
};

enum client_phase {
	CLIENT_NONE,
	CLIENT_READING,
	CLIENT_WAITING,
	CLIENT_SERVED,
	CLIENT_WRITING,
	CLIENT_PAUSED, /* its stream has nothing to say yet */
};

struct client {
	struct control *control;
	enum client_phase phase;
	int fd;
	uint64_t serial;
	struct event *event;
	struct evbuffer *buffer; /* the request, and then the reply */
	struct request request;
	struct control_stream stream;
	enum control_progress progress; /* of the stream */
};

struct control {
	struct event_base *base;
	char path[PATH_MAX];
	int fd;
	struct event *event;
	control_handler *handle;
	void *context;
	bool busy; /* only questions are answered */
	uint64_t accepted;
	struct client clients[MAX_CLIENTS];
};

static int add_piece(const char *text, size_t size, void *reply)
{
	return evbuffer_add(reply, text, size);
}

void control_add_json(struct evbuffer *reply, json_t *value)
{
	json_dump_callback(value ? value : json_null(), add_piece, reply, JSON_ENCODE_ANY);
	json_decref(value);
}

json_t *control_text(const char *text)
{
	json_t *value = json_string(text);
	char *plain = value ? NULL : strdup(text);

	for (char *at = plain; at && *at; at++)
		if (*at & 0x80)
			*at = '?';
	if (plain)
		value = json_string(plain);
	free(plain);
	return value;
}

void control_add_text(struct evbuffer *reply, const char *text)
{
	control_add_json(reply, control_text(text));
}

static void drop_client(struct client *client)
{
	if (client->stream.release)
		client->stream.release(client->stream.state);
	if (client->event)
		event_free(client->event);
	if (client->buffer)
		evbuffer_free(client->buffer);
	close(client->fd);
	*client = (struct client){ 0 };
}

static void on_client(int fd, short what, void *context);

static void wait_for(struct client *client, short what)
{
	const struct timeval idle = { .tv_sec = IDLE_SECONDS };

	event_del(client->event);
	event_assign(client->event, client->control->base, client->fd, what, on_client, client);
	event_add(client->event, &idle);
}

static void start_reply(struct client *client, int result, const struct error *err)
{
	if (result) {
		evbuffer_drain(client->buffer, SIZE_MAX);
		evbuffer_add_printf(client->buffer, "{\"error\": ");
		control_add_text(client->buffer, err->text);
		evbuffer_add_printf(client->buffer, "}");
	}
	if (client->progress == CONTROL_DONE)
		evbuffer_add_printf(client->buffer,
				    evbuffer_get_length(client->buffer) ? "\n" : "{}\n");
	client->phase = CLIENT_WRITING;
}

static void read_request(struct client *client)
{
	int count = evbuffer_read(client->buffer, client->fd, CONTROL_MAX_REQUEST), result;
	bool ended = count == 0 || (count < 0 && errno != EAGAIN && errno != EINTR);
	ssize_t end = evbuffer_search(client->buffer, "\n", 1, NULL).pos;
	size_t size = end < 0 ? evbuffer_get_length(client->buffer) : (size_t)end;
	struct error err;

	if (size > CONTROL_MAX_REQUEST) {
		result = error_set(&err, -E2BIG, "a request has at most %d bytes",
				   CONTROL_MAX_REQUEST);
	} else if (end >= 0 || ended) {
		result = request_parse(evbuffer_pullup(client->buffer, -1), size, &client->request,
				       &err);
	} else {
		wait_for(client, EV_READ);
		return;
	}
	evbuffer_drain(client->buffer, SIZE_MAX);
	client->phase = CLIENT_WAITING;
	if (result)
		start_reply(client, result, &err);
}

static void serve(struct client *client)
{
	struct control_reply reply = { .out = client->buffer };
	struct control *control = client->control;
	struct error err;
	int result;

	if (control->busy && request_effect(client->request.command) == REQUEST_CHANGES) {
		event_active(client->event, EV_READ, 0);
		return;
	}
	client->phase = CLIENT_SERVED;
	result = control->handle(control->context, &client->request, &reply, &err);
	client->stream = reply.stream;
	client->progress = reply.stream.more ? CONTROL_MORE : CONTROL_DONE;
	start_reply(client, result, &err);
}

static void take_piece(struct client *client)
{
	client->progress = client->stream.more(client->stream.state, client->buffer);
	if (client->progress == CONTROL_DONE)
		evbuffer_add(client->buffer, "\n", 1);
}

static void pause_stream(struct client *client)
{
	client->phase = CLIENT_PAUSED;
	event_del(client->event);
	evtimer_assign(client->event, client->control->base, on_client, client);
	clock_arm(client->event, PAUSE_MS);
}

static bool has_left(const struct client *client)
{
	return poll(&(struct pollfd){ .fd = client->fd }, 1, 0) > 0;
}

static void write_reply(struct client *client)
{
	struct evbuffer *unsent = client->buffer;
	int count = 1;

	if (client->progress != CONTROL_DONE && evbuffer_get_length(unsent) < CONTROL_PIECE_BYTES)
		take_piece(client);
	while (count > 0 && evbuffer_get_length(unsent))
		count = evbuffer_write(unsent, client->fd);
	if (count < 0 ? errno != EAGAIN && errno != EINTR
		      : client->progress == CONTROL_DONE || has_left(client))
		drop_client(client);
	else if (count > 0 && client->progress == CONTROL_LATER)
		pause_stream(client);
	else
		wait_for(client, EV_WRITE);
}

static void advance(struct client *client)
{
	if (client->phase == CLIENT_READING)
		read_request(client);
	if (client->phase == CLIENT_WAITING)
		serve(client);
	if (client->phase == CLIENT_WRITING)
		write_reply(client);
}

static void on_client(int fd, short what, void *context)
{
	struct client *client = context;

	(void)fd;
	if (client->phase == CLIENT_PAUSED) {
		client->phase = CLIENT_WRITING;
	} else if (what == EV_TIMEOUT) {
		drop_client(client);
		return;
	}
	advance(client);
}

/* With none free, the client that has been silent longest makes room. */
static struct client *find_room(struct control *control)
{
	struct client *oldest = NULL;

	for (struct client *client = control->clients; client < control->clients + MAX_CLIENTS;
	     client++) {
		if (client->phase == CLIENT_NONE)
			return client;
		if ((client->phase == CLIENT_READING || client->phase == CLIENT_WRITING) &&
		    (!oldest || client->serial < oldest->serial))
			oldest = client;
	}
	if (oldest)
		drop_client(oldest);
	return oldest;
}

static bool is_root(int fd)
{
	struct ucred peer;
	socklen_t size = sizeof(peer);

	return !getsockopt(fd, SOL_SOCKET, SO_PEERCRED, &peer, &size) &&
	       (peer.uid == 0 || peer.uid == geteuid());
}

static void on_connection(int listener, short what, void *context)
{
	int fd = accept4(listener, NULL, NULL, SOCK_NONBLOCK | SOCK_CLOEXEC);
	struct control *control = context;
	struct client *client = fd < 0 ? NULL : find_room(control);
	struct error err;

	(void)what;
	if (!client) {
		if (fd >= 0)
			close(fd);
		return;
	}
	*client =
		(struct client){ .control = control,
				 .phase = CLIENT_READING,
				 .fd = fd,
				 .serial = control->accepted++,
				 .event = event_new(control->base, fd, EV_READ, on_client, client),
				 .buffer = evbuffer_new() };
	if (!client->event || !client->buffer)
		drop_client(client);
	else if (!is_root(fd))
		start_reply(client, error_set(&err, -EPERM, "only root may use the control socket"),
			    &err);
	advance(client);
}

void control_answer_questions(struct control *control)
{
	if (!control)
		return;
	control->busy = true;
	on_connection(control->fd, EV_READ, control);
	for (size_t i = 0; i < MAX_CLIENTS; i++)
		advance(&control->clients[i]);
	control->busy = false;
}

static int bind_privately(int fd, const struct sockaddr *address, socklen_t size)
{
	mode_t mask = umask(0177);
	int result = bind(fd, address, size);

	umask(mask);
	return result ? result : listen(fd, SOMAXCONN);
}

int control_new(struct event_base *base, const char *run_dir, control_handler *handle,
		void *context, struct control **out, struct error *err)
{
	struct control *control = calloc(1, sizeof(*control));
	int result;

	if (!control)
		return error_system(err, -ENOMEM, "cannot make the control socket");
	control->base = base;
	control->handle = handle;
	control->context = context;
	snprintf(control->path, sizeof(control->path), "%s/control", run_dir);
	unlink(control->path);
	control->fd = socket(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
	result = control->fd < 0 ? -errno : control_reach(control->fd, run_dir, bind_privately);
	if (!result) {
		control->event =
			event_new(base, control->fd, EV_READ | EV_PERSIST, on_connection, control);
		result = !control->event || event_add(control->event, NULL) ? -ENOMEM : 0;
	}
	if (result) {
		error_system(err, result, "%s: cannot listen", control->path);
		control_free(control);
		return result;
	}
	*out = control;
	return 0;
}

void control_free(struct control *control)
{
	if (!control)
		return;
	unlink(control->path);
	for (size_t i = 0; i < MAX_CLIENTS; i++)
		if (control->clients[i].phase != CLIENT_NONE)
			drop_client(&control->clients[i]);
	if (control->event)
		event_free(control->event);
	if (control->fd >= 0)
		close(control->fd);
	free(control);
}
