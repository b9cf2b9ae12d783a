/* The server and the client of test_nat_vm.py, for a guest with no Python.
 *
 *   nat_peer serve PORT...            returns once it listens, and goes on in the background
 *   nat_peer observe ADDRESS          prints what a client finds on ports 80 and 81
 *   nat_peer outlast ADDRESS COMMAND  the same on port 82, before and after the command
 *
 * The server's first words are the address and port that it sees, and its own port. It then echoes,
 * and says "bye" when the client has closed its side. */
#include <arpa/inet.h>
#include <err.h>
#include <errno.h>
#include <netdb.h>
#include <poll.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

enum {
	PATIENCE_SECONDS = 60,
	LINE = 100,
	BULK = 60000,
	LARGE_DATAGRAM = 4000,
	CLIENT_PORT = 30000,
};

static char data[BULK + LINE], got[BULK + LINE];

static int greet(const struct sockaddr_in6 *peer, int port, char out[LINE])
{
	char text[INET6_ADDRSTRLEN];
	bool is_ip4 = IN6_IS_ADDR_V4MAPPED(&peer->sin6_addr);

	inet_ntop(is_ip4 ? AF_INET : AF_INET6, peer->sin6_addr.s6_addr + (is_ip4 ? 12 : 0), text,
		  sizeof(text));
	memset(out, 0, LINE);
	snprintf(out, LINE, "%s %d %d", text, ntohs(peer->sin6_port), port);
	return LINE;
}

static void answer_connection(int listener, int port)
{
	struct sockaddr_in6 peer = { 0 };
	int fd = accept(listener, (struct sockaddr *)&peer, &(socklen_t){ sizeof(peer) });
	ssize_t size = greet(&peer, port, data);

	if (fork()) {
		close(fd);
		return;
	}
	while (size > 0 && write(fd, data, size) == size)
		size = read(fd, data, sizeof(data));
	exit(write(fd, "bye", 3) != 3);
}

static void answer_datagram(int fd, int port)
{
	struct sockaddr_in6 peer = { 0 };
	ssize_t size = recvfrom(fd, data + LINE, BULK, 0, (struct sockaddr *)&peer,
				&(socklen_t){ sizeof(peer) });

	sendto(fd, data, greet(&peer, port, data) + size, 0, (struct sockaddr *)&peer,
	       sizeof(peer));
}

static int bound(int kind, int port)
{
	struct sockaddr_in6 any = { .sin6_family = AF_INET6, .sin6_port = htons(port) };
	int fd = socket(AF_INET6, kind, 0);

	if (bind(fd, (struct sockaddr *)&any, sizeof(any)) ||
	    (kind == SOCK_STREAM && listen(fd, 9)))
		err(1, "cannot serve port %d", port);
	return fd;
}

static void serve(int port)
{
	struct pollfd fds[] = { { bound(SOCK_STREAM, port), POLLIN, 0 },
				{ bound(SOCK_DGRAM, port), POLLIN, 0 } };

	if (fork())
		return;
	while (poll(fds, 2, -1) > 0) {
		if (fds[0].revents)
			answer_connection(fds[0].fd, port);
		if (fds[1].revents)
			answer_datagram(fds[1].fd, port);
	}
	exit(1);
}

/* A descriptor, or -1 with errno set. `from` may be 0. */
static int reach(const char *address, const char *port, int kind, int from)
{
	struct addrinfo hints = { .ai_socktype = kind, .ai_flags = AI_NUMERICHOST }, *to;
	struct sockaddr_in6 own = { .sin6_port = htons(from) };
	int fd;

	if (getaddrinfo(address, port, &hints, &to))
		errx(2, "%s is no address", address);
	fd = socket(to->ai_family, kind, 0);
	own.sin6_family = to->ai_family;
	setsockopt(fd, SOL_SOCKET, SO_REUSEADDR, &(int){ 1 }, sizeof(int));
	setsockopt(fd, SOL_SOCKET, SO_RCVTIMEO, &(struct timeval){ PATIENCE_SECONDS, 0 },
		   sizeof(struct timeval));
	if (bind(fd, (struct sockaddr *)&own, to->ai_addrlen) ||
	    connect(fd, to->ai_addr, to->ai_addrlen))
		fd = -1;
	freeaddrinfo(to);
	return fd;
}

static const char *greeting(int fd)
{
	return recv(fd, got, LINE, MSG_WAITALL) == LINE ? got : strerror(errno);
}

static const char *echoes(int fd, size_t size)
{
	if (write(fd, data, size) < 0 || recv(fd, got, size, MSG_WAITALL) != (ssize_t)size)
		return strerror(errno);
	return memcmp(got, data, size) ? "changed" : "echoed";
}

static const char *asks(int fd, size_t size)
{
	if (write(fd, data, size) < 0 || recv(fd, got, sizeof(got), 0) != (ssize_t)size + LINE)
		return strerror(errno);
	return memcmp(got + LINE, data, size) ? "changed" : "echoed";
}

static int path_mtu(int fd, const char *address)
{
	bool is_ip6 = strchr(address, ':');
	int mtu = 0;

	getsockopt(fd, is_ip6 ? IPPROTO_IPV6 : IPPROTO_IP, is_ip6 ? IPV6_MTU : IP_MTU, &mtu,
		   &(socklen_t){ sizeof(mtu) });
	return mtu;
}

/* The client's port differs by service address, so that no two runs share a tuple. */
static void observe(const char *address)
{
	int from = CLIENT_PORT + address[strlen(address) - 1] - '0';
	int tcp = reach(address, "80", SOCK_STREAM, from),
	    udp = reach(address, "80", SOCK_DGRAM, from);

	printf("tcp is seen as: %s\n", greeting(tcp));
	printf("bulk: %s\n", echoes(tcp, BULK));
	printf("path mtu: %d\n", path_mtu(tcp, address));
	shutdown(tcp, SHUT_WR);
	printf("after a half close: %.*s\n", (int)recv(tcp, got, LINE, MSG_WAITALL), got);
	printf("datagram: %s\n", asks(udp, 1));
	printf("udp is seen as: %s\n", got);
	printf("fragments: %s\n", asks(udp, LARGE_DATAGRAM));
	printf("shut tcp port: %s\n",
	       reach(address, "81", SOCK_STREAM, 0) < 0 ? strerror(errno) : "open");
	printf("shut udp port: %s\n", asks(reach(address, "81", SOCK_DGRAM, 0), 1));
}

static void outlast(const char *address, const char *command)
{
	int old = reach(address, "82", SOCK_STREAM, 0);

	printf("first backend: %s\n", strrchr(greeting(old), ' ') + 1);
	if (system(command))
		errx(1, "%s failed", command);
	printf("old connection: %s\n", echoes(old, 1));
	printf("new backend: %s\n",
	       strrchr(greeting(reach(address, "82", SOCK_STREAM, 0)), ' ') + 1);
}

int main(int argc, char **argv)
{
	for (size_t i = 0; i < sizeof(data); i++)
		data[i] = (char)(i % 251);
	if (argc == 3 && !strcmp(argv[1], "observe"))
		observe(argv[2]);
	else if (argc == 4 && !strcmp(argv[1], "outlast"))
		outlast(argv[2], argv[3]);
	else if (argc > 2 && !strcmp(argv[1], "serve"))
		for (int i = 2; i < argc; i++)
			serve((int)strtol(argv[i], NULL, 10));
	else
		errx(2,
		     "usage: nat_peer serve PORT... | observe ADDRESS | outlast ADDRESS COMMAND");
	return 0;
}
