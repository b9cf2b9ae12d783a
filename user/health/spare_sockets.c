#include "health/spare_sockets.h"

#include <sys/socket.h>
#include <unistd.h>

int spare_sockets_take(struct spare_sockets *spares, int family)
{
	const struct linger reset = { .l_onoff = 1 };
	int side = family == AF_INET6, fd;

	if (spares && spares->count[side])
		return spares->fds[side][--spares->count[side]];
	fd = socket(family, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
	if (fd >= 0)
		setsockopt(fd, SOL_SOCKET, SO_LINGER, &reset, sizeof(reset));
	return fd;
}

void spare_sockets_give_back(struct spare_sockets *spares, int family, int fd)
{
	/* Connecting to this also gives up the socket's source address and port. */
	const struct sockaddr nowhere = { .sa_family = AF_UNSPEC };
	int side = family == AF_INET6;

	if (spares->count[side] >= spares->most || connect(fd, &nowhere, sizeof(nowhere)))
		close(fd);
	else
		spares->fds[side][spares->count[side]++] = fd;
}

void spare_sockets_close(struct spare_sockets *spares)
{
	for (int side = 0; side < 2; side++)
		while (spares->count[side])
			close(spares->fds[side][--spares->count[side]]);
}
