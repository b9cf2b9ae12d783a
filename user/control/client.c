/* The client's side of the control socket. */
#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/un.h>
#include <unistd.h>

#include "control/control.h"
#include "lib/clock.h"

enum {
	PATIENCE_SECONDS = 120,
	LAUNCH_MS = 500, /* for a daemon that has just been launched to make its socket */
	RETRY_MICROSECONDS = 10000,
};

int control_reach(int fd, const char *run_dir, int (*how)(int, const struct sockaddr *, socklen_t))
{
	struct sockaddr_un address = { .sun_family = AF_UNIX };
	const int room = sizeof(address.sun_path);
	int folder = -1, result;

	if (snprintf(address.sun_path, room, "%s/control", run_dir) >= room) {
		folder = open(run_dir, O_PATH | O_DIRECTORY | O_CLOEXEC);
		if (folder < 0)
			return -errno;
		snprintf(address.sun_path, room, "/proc/self/fd/%d/control", folder);
	}
	result = how(fd, (const struct sockaddr *)&address, sizeof(address)) ? -errno : 0;
	if (folder >= 0)
		close(folder);
	return result;
}

static int connect_plainly(int fd, const struct sockaddr *address, socklen_t size)
{
	return connect(fd, address, size);
}

static bool is_absent(int result)
{
	return result == -ENOENT || result == -ECONNREFUSED;
}

bool control_has_daemon(const char *run_dir)
{
	int fd = socket(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
	int result = fd < 0 ? -errno : control_reach(fd, run_dir, connect_plainly);

	if (fd >= 0)
		close(fd);
	return !result || result == -EAGAIN;
}

static int connect_to_daemon(int fd, const char *run_dir, struct error *err)
{
	const struct timeval patience = { .tv_sec = PATIENCE_SECONDS };
	int64_t deadline = clock_now_ms() + LAUNCH_MS;
	int result;

	setsockopt(fd, SOL_SOCKET, SO_RCVTIMEO, &patience, sizeof(patience));
	setsockopt(fd, SOL_SOCKET, SO_SNDTIMEO, &patience, sizeof(patience));
	while (is_absent(result = control_reach(fd, run_dir, connect_plainly)) &&
	       clock_now_ms() < deadline)
		usleep(RETRY_MICROSECONDS);
	if (is_absent(result))
		return error_set(err, -ECONNREFUSED,
				 "%s: no daemon is running; start one with `ringlb run`, or give "
				 "its --run-dir",
				 run_dir);
	if (result == -EACCES)
		return error_set(err, result,
				 "%s/control: permission denied; only root may use it, and "
				 "the members of `status_group` to read",
				 run_dir);
	return result ? error_system(err, result, "%s/control: cannot connect", run_dir) : 0;
}

/* A daemon that refuses a request may answer before it has read all of it. */
static void send_line(int fd, const json_t *request)
{
	char *line = json_dumps(request, JSON_COMPACT);

	if (line && send(fd, line, strlen(line), MSG_NOSIGNAL) >= 0)
		send(fd, "\n", 1, MSG_NOSIGNAL);
	free(line);
}

struct listener {
	bool (*each)(void *context, const char *line);
	void *context;
};

static bool ends_list(const char *line)
{
	return !strncmp(line, "{\"end\"", 6) || !strncmp(line, "{\"error\"", 8);
}

/* The line with the result; an empty object if the listener has heard enough. */
static json_t *read_result(FILE *in, const struct listener *listener)
{
	json_t *result = NULL;
	char *line = NULL;
	size_t room = 0;
	ssize_t size;

	while (!result && (size = getline(&line, &room, in)) > 0 && line[size - 1] == '\n') {
		if (!listener->each || ends_list(line)) {
			result = json_loadb(line, size, 0, NULL);
			break;
		}
		if (!listener->each(listener->context, line))
			result = json_object();
	}
	free(line);
	return result;
}

static int read_reply(FILE *in, const char *run_dir, const struct listener *listener, json_t **out,
		      struct error *err)
{
	json_t *reply = read_result(in, listener);
	const char *refusal = json_string_value(json_object_get(reply, "error"));
	int result = 0;

	if (!reply)
		return error_set(err, -EPIPE,
				 "%s: the daemon ended, or gave no answer in %d s; `ringlb status` "
				 "shows what is in force",
				 run_dir, PATIENCE_SECONDS);
	if (refusal)
		result = error_set(err, -EINVAL, "%s", refusal);
	else if (out)
		*out = json_incref(reply);
	json_decref(reply);
	return result;
}

int control_ask_list(const char *run_dir, const json_t *request,
		     bool (*each)(void *context, const char *line), void *context, json_t **reply,
		     struct error *err)
{
	int fd, result;
	FILE *in;

	if (!request)
		return error_set(err, -EINVAL, "an argument is not valid UTF-8");
	fd = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0);
	in = fd < 0 ? NULL : fdopen(fd, "r");
	if (!in) {
		result = error_system(err, -errno, "cannot make a socket");
		if (fd >= 0)
			close(fd);
		return result;
	}
	result = connect_to_daemon(fd, run_dir, err);
	if (!result) {
		send_line(fd, request);
		result = read_reply(in, run_dir, &(struct listener){ each, context }, reply, err);
	}
	fclose(in);
	return result;
}

int control_ask(const char *run_dir, const json_t *request, json_t **reply, struct error *err)
{
	return control_ask_list(run_dir, request, NULL, NULL, reply, err);
}
