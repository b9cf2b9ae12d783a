/* Builds frames for tests, and takes frames apart. It shares no code with the product, so that a
 * mistake in one shows against the other.
 *
 *   struct frame *syn = FRAME(.source = "198.51.100.1", .destination = "192.0.2.10",
 *                             .source_port = 40000, .destination_port = 80, .tcp_flags =
 * FRAME_SYN);
 */
#pragma once

#include <netinet/in.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

enum {
	FRAME_MAX_SIZE = 66560,
	FRAME_MAX_TAGS = 3,
	FRAME_MAX_EXTENSIONS = 16,
	FRAME_MAX_HOPS = 8,
	FRAME_DOT1Q = 0x8100,
	FRAME_DOT1AD = 0x88a8,
	FRAME_TTL_ZERO = 256,
};

enum frame_tcp_flag {
	FRAME_FIN = 0x01,
	FRAME_SYN = 0x02,
	FRAME_RST = 0x04,
	FRAME_PSH = 0x08,
	FRAME_ACK = 0x10,
};

enum frame_protocol {
	FRAME_TCP,
	FRAME_UDP,
	FRAME_ICMP, /* ICMPv6 in an IPv6 packet; quotes `inner` */
	FRAME_IPIP, /* carries `inner` */
	FRAME_GUE,  /* carries `inner` */
	FRAME_RAW,  /* protocol `number`, and then the payload */
};

enum frame_extension {
	FRAME_HOP_BY_HOP = 1,
	FRAME_ROUTING,
	FRAME_DESTINATION_OPTIONS,
	FRAME_AUTHENTICATION,
	FRAME_FRAGMENT, /* where the fragment header goes; by default last */
};

struct frame_tag {
	uint16_t protocol, id;
};

/* Zeroes mean defaults; only the addresses are required. Numbers are in host order. */
struct frame_spec {
	const uint8_t *source_mac, *destination_mac; /* frame_router_mac, frame_balancer_mac */
	struct frame_tag tags[FRAME_MAX_TAGS];       /* outermost first */
	size_t padding;                              /* bytes after the IP packet */

	const char *source, *destination;
	uint16_t ttl; /* 64 */
	uint8_t tos;
	bool dont_fragment;
	uint32_t id; /* of the IPv4 or fragment header */
	uint32_t flow_label;
	size_t options; /* bytes of IPv4 options, a multiple of 4 */
	enum frame_extension extensions[FRAME_MAX_EXTENSIONS];
	size_t extension_size; /* of each options header, a multiple of 8; 8 */
	/* With a size, only this part of the transport header and payload is sent. */
	struct {
		size_t offset, size;
	} piece;

	enum frame_protocol protocol;
	uint8_t number;
	uint16_t source_port, destination_port;
	uint8_t tcp_flags; /* FRAME_ACK */
	uint32_t sequence, acknowledgement;
	uint8_t icmp_type, icmp_code;
	uint32_t icmp_rest;               /* the header's second word: an MTU, or id and sequence */
	const char *hops[FRAME_MAX_HOPS]; /* GUE: second chance */
	uint8_t next_hop;

	const struct frame_spec *inner; /* its IP packet is the payload */
	const void *payload;            /* by default a pattern */
	size_t payload_size;            /* with `inner`: cuts it to this size */
	size_t ip_size;                 /* sets the payload's size so as to reach this total */
};

struct frame {
	size_t size;
	uint8_t bytes[FRAME_MAX_SIZE];
};

extern const uint8_t frame_router_mac[6], frame_balancer_mac[6];

/* Returns `frame`. Aborts on a spec that makes no sense. */
struct frame *frame_build(struct frame *frame, const struct frame_spec *spec);

/* Both last to the end of the enclosing block. FRAME clears 64 KB: loops use frame_build(). */
#define FRAME_SPEC(...) (&(const struct frame_spec){ __VA_ARGS__ })
#define FRAME(...) frame_build(&(struct frame){ 0 }, FRAME_SPEC(__VA_ARGS__))

/* An IP packet, pointing into the bytes that were parsed. */
struct frame_packet {
	const uint8_t *bytes;
	size_t size;
	int version;
	char source[INET6_ADDRSTRLEN], destination[INET6_ADDRSTRLEN];
	uint8_t ttl, tos;
	bool dont_fragment, more_fragments;
	size_t fragment_offset;
	uint32_t id, flow_label;
	uint8_t protocol; /* IPPROTO_..., after any extension headers */
	const uint8_t *transport;

	uint16_t source_port, destination_port;
	uint16_t checksum; /* of the transport header */
	uint8_t tcp_flags, icmp_type, icmp_code;
	uint32_t icmp_rest;
	const uint8_t *payload; /* after the TCP, UDP or ICMP header, if there is one */
	size_t payload_size;
};

struct frame_view {
	const uint8_t *source_mac, *destination_mac;
	struct frame_tag tags[FRAME_MAX_TAGS];
	size_t tag_count;
	struct frame_packet ip;
	size_t padding;
};

struct frame_tunnel {
	char hops[FRAME_MAX_HOPS][INET6_ADDRSTRLEN];
	size_t hop_count, next_hop;
	struct frame_packet inner;
};

/* These return NULL, or the first thing that is wrong. They check lengths and the IPv4 header's
 * checksum. frame_unwrap() takes IP in IP, and any UDP packet as GUE. */
const char *frame_parse(const void *bytes, size_t size, struct frame_view *out);
const char *frame_parse_packet(const void *bytes, size_t size, struct frame_packet *out);
const char *frame_unwrap(const struct frame_packet *outer, struct frame_tunnel *out);

/* Whether the TCP, UDP or ICMP checksum of a whole packet is right. UDP over IPv4 may have none. */
bool frame_checksum_holds(const struct frame_packet *packet);

/* The Internet checksum of `size` bytes, on top of the partial sum `sum`. Zero if they hold a right
 * one. */
uint16_t frame_checksum(const void *bytes, size_t size, uint32_t sum);
/* The partial sum of the pseudo-header for the IP header at `ip`. */
uint32_t frame_pseudo_sum(const uint8_t *ip, uint8_t protocol, size_t size);
