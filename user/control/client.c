/* The client's side of the control socket. */
#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/un.h>
#include <unistd.h>

#include "control/control.h"

enum {
	PATIENCE_SECONDS = 120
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

static int connect_to_daemon(int fd, const char *run_dir, struct error *err)
{
	const struct timeval patience = { .tv_sec = PATIENCE_SECONDS };
	int result;

	setsockopt(fd, SOL_SOCKET, SO_RCVTIMEO, &patience, sizeof(patience));
	setsockopt(fd, SOL_SOCKET, SO_SNDTIMEO, &patience, sizeof(patience));
	result = control_reach(fd, run_dir, connect_plainly);
	if (result == -ENOENT || result == -ECONNREFUSED)
		return error_set(err, -ECONNREFUSED,
				 "%s: no daemon is running; start one with `ringlb run`, or give "
				 "its --run-dir",
				 run_dir);
	if (result == -EACCES)
		return error_set(err, result, "%s/control: permission denied; only root may use it",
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

static size_t receive(void *buffer, size_t size, void *fd)
{
	ssize_t count;

	do
		count = recv(*(int *)fd, buffer, size, 0);
	while (count < 0 && errno == EINTR);
	return count;
}

static int read_reply(int fd, const char *run_dir, json_t **out, struct error *err)
{
	json_t *reply = json_load_callback(receive, &fd, JSON_DISABLE_EOF_CHECK, NULL);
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

int control_ask(const char *run_dir, const json_t *request, json_t **reply, struct error *err)
{
	int fd, result;

	if (!request)
		return error_set(err, -EINVAL, "an argument is not valid UTF-8");
	fd = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0);
	if (fd < 0)
		return error_system(err, -errno, "cannot make a socket");
	result = connect_to_daemon(fd, run_dir, err);
	if (!result) {
		send_line(fd, request);
		result = read_reply(fd, run_dir, reply, err);
	}
	close(fd);
	return result;
}
