/* The daemon's side of the control socket. Nothing here waits for a client. */
#include "control/control.h"

#include <errno.h>
#include <poll.h>
#include <stdlib.h>
#include <unistd.h>

#include "control/door.h"
#include "lib/clock.h"

enum {
	MAX_CLIENTS = 128,
	IDLE_SECONDS = 30,
	ACCEPT_PAUSE_MS = 100,
};

enum client_phase {
	CLIENT_NONE,
	CLIENT_READING,
	CLIENT_WAITING,
	CLIENT_SERVED,
	CLIENT_WRITING,
};

struct client {
	struct control *control;
	enum client_phase phase;
	int fd;
	enum door_rank rank;
	uint64_t serial;
	struct event *event;
	struct evbuffer *buffer; /* the request, and then the reply */
	struct request request;
	struct control_stream stream;
	enum control_progress progress; /* of the stream */
};

struct control {
	struct event_base *base;
	struct door door;
	struct event *event, *resume; /* accepting, and the end of a pause in that */
	bool started;
	control_handler *handle;
	void *context;
	bool busy; /* only questions are answered */
	uint64_t accepted;
	struct client clients[MAX_CLIENTS];
};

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
	struct control_reply reply = { .out = client->buffer,
				       .for_root = client->rank == DOOR_ROOT };
	struct control *control = client->control;
	struct error err;
	int result;

	if (client->rank != DOOR_ROOT && request_effect(client->request.command) != REQUEST_READS) {
		result = error_set(
			&err, -EPERM,
			"only root may use `%s`; the members of `status_group` can change nothing",
			request_name(client->request.command));
		start_reply(client, result, &err);
		return;
	}
	if (control->busy && request_effect(client->request.command) == REQUEST_CHANGES) {
		event_active(client->event, EV_READ, 0);
		return;
	}
	client->phase = CLIENT_SERVED;
	result = control->handle(control->context, &client->request, &reply, &err);
	if (reply.result)
		control_add_json(reply.out, reply.result);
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
	(void)fd;
	if (what == EV_TIMEOUT)
		drop_client(context);
	else
		advance(context);
}

/* Drops the client that has been there longest, if it only waits and is of no higher rank. Those
 * that have asked nothing go first. */
static struct client *evict(struct control *control, enum door_rank rank)
{
	struct client *oldest = NULL;

	for (struct client *client = control->clients; client < control->clients + MAX_CLIENTS;
	     client++) {
		bool silent = client->phase == CLIENT_READING;

		if (client->rank > rank || (!silent && client->phase < CLIENT_WRITING))
			continue;
		if (!oldest ||
		    (silent == (oldest->phase == CLIENT_READING) ? client->serial < oldest->serial
								 : silent))
			oldest = client;
	}
	if (oldest)
		drop_client(oldest);
	return oldest;
}

static struct client *find_room(struct control *control, enum door_rank rank)
{
	for (size_t i = 0; i < MAX_CLIENTS; i++)
		if (control->clients[i].phase == CLIENT_NONE)
			return &control->clients[i];
	return evict(control, rank);
}

static void admit(struct control *control, int fd)
{
	enum door_rank rank = door_rank(&control->door, fd);
	struct client *client = rank == DOOR_STRANGER ? NULL : find_room(control, rank);

	if (!client) {
		door_turn_away(fd, rank);
		return;
	}
	*client =
		(struct client){ .control = control,
				 .phase = CLIENT_READING,
				 .fd = fd,
				 .rank = rank,
				 .serial = control->accepted++,
				 .event = event_new(control->base, fd, EV_READ, on_client, client),
				 .buffer = evbuffer_new() };
	if (!client->event || !client->buffer)
		drop_client(client);
	advance(client);
}

static bool is_shortage(int code)
{
	return code == EMFILE || code == ENFILE || code == ENOBUFS || code == ENOMEM;
}

/* Without a descriptor for it, a connection stays queued and would wake the loop without end. */
static void on_connection(int listener, short what, void *context)
{
	int fd = accept4(listener, NULL, NULL, SOCK_NONBLOCK | SOCK_CLOEXEC);
	struct control *control = context;

	(void)what;
	if (fd >= 0) {
		admit(control, fd);
	} else if (is_shortage(errno) && !control->busy && !evict(control, DOOR_ROOT)) {
		event_del(control->event);
		clock_arm(control->resume, ACCEPT_PAUSE_MS);
	}
}

static void on_resume(int fd, short what, void *control)
{
	(void)fd, (void)what;
	control_start(control);
}

void control_answer_questions(struct control *control)
{
	if (!control || !control->started)
		return;
	control->busy = true;
	on_connection(control->door.fd, EV_READ, control);
	for (size_t i = 0; i < MAX_CLIENTS; i++)
		advance(&control->clients[i]);
	control->busy = false;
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
	control->door = (struct door){ .run_dir = run_dir, .fd = -1, .group = CONTROL_NO_GROUP };
	control->event = event_new(base, -1, 0, on_connection, control);
	control->resume = evtimer_new(base, on_resume, control);
	result = control->event && control->resume
			 ? door_open(&control->door, err)
			 : error_system(err, -ENOMEM, "cannot make the control socket");
	if (result)
		control_free(control);
	else
		*out = control;
	return result;
}

void control_start(struct control *control)
{
	control->started = true;
	event_del(control->event);
	event_assign(control->event, control->base, control->door.fd, EV_READ | EV_PERSIST,
		     on_connection, control);
	event_add(control->event, NULL);
}

int control_mend(struct control *control, struct error *err)
{
	int result = 0;

	if (!door_is_there(&control->door)) {
		event_del(control->event);
		result = door_open(&control->door, err);
		control_start(control);
	}
	door_set_permissions(&control->door);
	return result;
}

void control_admit(struct control *control, gid_t group)
{
	control->door.group = group;
	door_set_permissions(&control->door);
}

void control_free(struct control *control)
{
	if (!control)
		return;
	for (size_t i = 0; i < MAX_CLIENTS; i++)
		if (control->clients[i].phase != CLIENT_NONE)
			drop_client(&control->clients[i]);
	if (control->event)
		event_free(control->event);
	if (control->resume)
		event_free(control->resume);
	door_close(&control->door);
	free(control);
}
