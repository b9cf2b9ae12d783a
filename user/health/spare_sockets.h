/* Sockets for tcp checks. Making and closing one is a fifth of a probe's cost, so they are reused.
 */
#pragma once

#include <stddef.h>
#include <stdint.h>

enum {
	MOST_SPARE_SOCKETS = 128
};

/* Zero at first, but for `most`. Indexed by family: IPv4, IPv6. */
struct spare_sockets {
	int fds[2][MOST_SPARE_SOCKETS];
	size_t count[2], most;
	int64_t second; /* in which `handshakes` have been begun */
	unsigned int handshakes;
};

/* An unconnected socket that does not block, and ends its connections with a reset, which leaves no
 * TIME_WAIT to use up the ports. -1 with errno set on failure. With `spares` NULL it is a new one.
 */
int spare_sockets_take(struct spare_sockets *spares, int family);
/* Resets the connection, and keeps or closes `fd`. It must have no error pending. */
void spare_sockets_give_back(struct spare_sockets *spares, int family, int fd);
void spare_sockets_close(struct spare_sockets *spares);
