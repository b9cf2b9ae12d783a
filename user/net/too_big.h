/* A router's "too big" about a tunnel packet, and the probe that puts it to the test. Nothing here
 * does any I/O. */
#pragma once

#include "lib/address.h"

enum {
	TOO_BIG_QUOTE = 16, /* bytes after the quoted IP header that are kept */
	TOO_BIG_NONCE = 8
};

/* What routers and filters go by, of a tunnel packet. */
struct tunnel_header {
	struct address source, destination;
	uint8_t protocol;                       /* 4, 41 or UDP */
	uint16_t source_port, destination_port; /* 0 but for UDP */
	uint32_t flow_label;
};

/* The start of one tunnel packet, by which an error about it is known. */
struct tunnel_quote {
	uint32_t length; /* of the whole packet */
	uint16_t id;     /* of IPv4 */
	uint8_t size;    /* at least 8 */
	uint8_t bytes[TOO_BIG_QUOTE];
};

struct too_big {
	uint32_t mtu; /* less than the packet's length, and no less than any link may have */
	struct tunnel_header header;
	struct tunnel_quote quote;
};

/* Reads an IP packet of either family. False unless it is such an error, sent to the source of the
 * packet that it quotes. */
bool too_big_parse(const uint8_t *packet, size_t size, struct too_big *out);

/* Writes an IP packet of `length` bytes, at least 576, that takes the tunnel's way. What it carries
 * is for nobody, and cannot be guessed without the nonce. */
void too_big_make_probe(const struct tunnel_header *header, const uint8_t nonce[TOO_BIG_NONCE],
			uint8_t *packet, size_t length, struct tunnel_quote *out);
bool too_big_quotes(const struct too_big *error, const struct tunnel_quote *probe);
