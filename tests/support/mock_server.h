/* A server on the far host of two_hosts.h, which answers every request with the same bytes. Its
 * fields may be changed while it runs. */
#pragma once

#include <event2/event.h>
#include <stdbool.h>

struct mock_server {
	const char *reply; /* NULL: it never answers */
	size_t reply_size; /* 0: the length of the text */
	bool speaks_first; /* a stream gets the reply as soon as it is connected */
	enum {
		MOCK_CLOSES,
		MOCK_RESETS,
		MOCK_STAYS
	} ending; /* of a stream, after the reply */
	bool dns; /* answers a datagram with itself, as a response with `dns_code` */
	uint8_t dns_code;
	uint8_t dns_id_error; /* added to the id */

	int requests;       /* connections or datagrams */
	char request[2048]; /* the latest */
	size_t request_size;
};

/* `type` is SOCK_STREAM or SOCK_DGRAM. */
struct mock_server *mock_server_start(const char *address, int type, uint16_t port,
				      const char *reply);
void mock_server_stop(struct mock_server *server);
void mock_server_stop_all(void);
