/* The frame builder. Each layer appends its header, lets the next one append, and then fills in its
 * length and checksum. */
#include "support/frame.h"

#include <arpa/inet.h>
#include <assert.h>
#include <netinet/ip.h>
#include <string.h>

const uint8_t frame_router_mac[6] = { 2, 0, 0, 0, 0, 1 };
const uint8_t frame_balancer_mac[6] = { 2, 0, 0, 0, 0, 2 };

static void put_packet(struct frame *frame, const struct frame_spec *spec);

static uint8_t *put_zeroes(struct frame *frame, size_t size)
{
	uint8_t *at = frame->bytes + frame->size;

	assert(size <= FRAME_MAX_SIZE - frame->size);
	frame->size += size;
	return memset(at, 0, size);
}

static void store(uint8_t *at, size_t size, uint32_t value)
{
	for (; size--; value >>= 8)
		at[size] = value;
}

static void put(struct frame *frame, size_t size, uint32_t value)
{
	store(put_zeroes(frame, size), size, value);
}

static size_t size_from(const struct frame *frame, const uint8_t *start)
{
	return frame->bytes + frame->size - start;
}

static bool is_ipv6(const char *address)
{
	return strchr(address, ':');
}

static void put_address(struct frame *frame, const char *text)
{
	int parsed = is_ipv6(text) ? inet_pton(AF_INET6, text, put_zeroes(frame, 16))
				   : inet_pton(AF_INET, text, put_zeroes(frame, 4));

	assert(parsed == 1);
}

static uint8_t tunnel_number(const struct frame_spec *spec)
{
	assert(spec->inner);
	return is_ipv6(spec->inner->source) ? IPPROTO_IPV6 : IPPROTO_IPIP;
}

static uint8_t protocol_number(const struct frame_spec *spec)
{
	switch (spec->protocol) {
	case FRAME_TCP:
		return IPPROTO_TCP;
	case FRAME_UDP:
	case FRAME_GUE:
		return IPPROTO_UDP;
	case FRAME_ICMP:
		return is_ipv6(spec->source) ? IPPROTO_ICMPV6 : IPPROTO_ICMP;
	case FRAME_IPIP:
		return tunnel_number(spec);
	default:
		return spec->number;
	}
}

static void put_gue(struct frame *frame, const struct frame_spec *spec)
{
	uint8_t *header = put_zeroes(frame, 4);
	size_t count = 0;

	header[1] = tunnel_number(spec);
	while (count < FRAME_MAX_HOPS && spec->hops[count])
		count++;
	if (!count)
		return;
	put(frame, 2, is_ipv6(spec->hops[0]) ? 0x8006 : 0);
	put(frame, 1, spec->next_hop);
	put(frame, 1, count);
	for (size_t i = 0; i < count; i++)
		put_address(frame, spec->hops[i]);
	header[0] = size_from(frame, header) / 4 - 1;
}

static void put_transport_header(struct frame *frame, const struct frame_spec *spec)
{
	if (spec->protocol == FRAME_IPIP || spec->protocol == FRAME_RAW)
		return;
	if (spec->protocol == FRAME_ICMP) {
		put(frame, 4, (uint32_t)spec->icmp_type << 24 | spec->icmp_code << 16);
		put(frame, 4, spec->icmp_rest);
		return;
	}
	put(frame, 2, spec->source_port);
	put(frame, 2, spec->destination_port);
	if (spec->protocol == FRAME_TCP) {
		put(frame, 4, spec->sequence);
		put(frame, 4, spec->acknowledgement);
		put(frame, 2, 0x5000 | (spec->tcp_flags ? spec->tcp_flags : FRAME_ACK));
		put(frame, 2, 65535);
	}
	put_zeroes(frame, 4);
	if (spec->protocol == FRAME_GUE)
		put_gue(frame, spec);
}

/* The bytes 1 to 251, over and over. */
static void put_pattern(uint8_t *at, size_t size)
{
	size_t done = 0;

	for (; done < size && done < 251; done++)
		at[done] = done + 1;
	for (; done < size; done *= 2)
		memcpy(at + done, at, size - done < done ? size - done : done);
}

static void put_payload(struct frame *frame, const struct frame_spec *spec, const uint8_t *ip)
{
	size_t start = frame->size;
	size_t size = spec->ip_size ? spec->ip_size - size_from(frame, ip) : spec->payload_size;
	uint8_t *payload;

	if (spec->inner) {
		put_packet(frame, spec->inner);
		if (size && start + size < frame->size)
			frame->size = start + size;
		return;
	}
	payload = put_zeroes(frame, size);
	if (spec->payload)
		memcpy(payload, spec->payload, size);
	else
		put_pattern(payload, size);
}

static void seal_transport(const uint8_t *ip, uint8_t number, uint8_t *transport, size_t size)
{
	uint32_t pseudo = number == IPPROTO_ICMP ? 0 : frame_pseudo_sum(ip, number, size);
	uint16_t checksum;

	if (number != IPPROTO_UDP) {
		store(transport + (number == IPPROTO_TCP ? 16 : 2), 2,
		      frame_checksum(transport, size, pseudo));
		return;
	}
	store(transport + 4, 2, size);
	checksum = frame_checksum(transport, size, pseudo);
	store(transport + 6, 2, checksum ? checksum : 0xffff);
}

/* Appends all that follows the IP headers. True if further pieces of it remain. */
static bool put_transport(struct frame *frame, const struct frame_spec *spec, const uint8_t *ip)
{
	uint8_t *transport = frame->bytes + frame->size;
	size_t size, end = spec->piece.offset + spec->piece.size;

	put_transport_header(frame, spec);
	put_payload(frame, spec, ip);
	size = size_from(frame, transport);
	if (spec->protocol != FRAME_IPIP && spec->protocol != FRAME_RAW)
		seal_transport(ip, protocol_number(spec), transport, size);
	if (!spec->piece.size)
		return false;
	assert(end <= size && spec->piece.offset % 8 == 0);
	memmove(transport, transport + spec->piece.offset, spec->piece.size);
	frame->size -= size - spec->piece.size;
	return end < size;
}

static uint8_t ttl(const struct frame_spec *spec)
{
	return spec->ttl ? spec->ttl : 64;
}

static void put_ipv4(struct frame *frame, const struct frame_spec *spec)
{
	uint8_t *ip = put_zeroes(frame, 12);
	size_t header_size = 20 + spec->options;
	bool more;

	assert(spec->options % 4 == 0 && spec->options <= 40);
	put_address(frame, spec->source);
	put_address(frame, spec->destination);
	memset(put_zeroes(frame, spec->options), IPOPT_NOP, spec->options);
	more = put_transport(frame, spec, ip);
	ip[0] = 0x40 | header_size / 4;
	ip[1] = spec->tos;
	store(ip + 2, 2, size_from(frame, ip));
	store(ip + 4, 2, spec->id);
	store(ip + 6, 2, spec->dont_fragment << 14 | more << 13 | spec->piece.offset / 8);
	ip[8] = ttl(spec);
	ip[9] = protocol_number(spec);
	store(ip + 10, 2, frame_checksum(ip, header_size, 0));
}

/* Appends one extension header and names it in `previous`, the next-header field before it. */
static uint8_t *put_extension(struct frame *frame, const struct frame_spec *spec,
			      enum frame_extension kind, uint8_t *previous)
{
	size_t size = spec->extension_size ? spec->extension_size : 8;
	uint8_t *header;

	switch (kind) {
	case FRAME_FRAGMENT:
		*previous = IPPROTO_FRAGMENT;
		header = put_zeroes(frame, 4);
		store(header + 2, 2, spec->piece.offset);
		put(frame, 4, spec->id);
		return header;
	case FRAME_AUTHENTICATION:
		*previous = IPPROTO_AH;
		header = put_zeroes(frame, 24);
		header[1] = 24 / 4 - 2;
		return header;
	case FRAME_ROUTING: /* with no segments left */
		*previous = IPPROTO_ROUTING;
		size = 24;
		break;
	default: /* zeroes are the option Pad1 */
		*previous = kind == FRAME_HOP_BY_HOP ? IPPROTO_HOPOPTS : IPPROTO_DSTOPTS;
	}
	header = put_zeroes(frame, size);
	header[1] = size / 8 - 1;
	return header;
}

static void put_ipv6(struct frame *frame, const struct frame_spec *spec)
{
	uint8_t *ip = put_zeroes(frame, 8), *next = ip + 6, *fragment = NULL;

	ip[0] = 6 << 4; /* which the transport header's checksum goes by */
	put_address(frame, spec->source);
	put_address(frame, spec->destination);
	for (size_t i = 0; i < FRAME_MAX_EXTENSIONS && spec->extensions[i]; i++) {
		next = put_extension(frame, spec, spec->extensions[i], next);
		if (spec->extensions[i] == FRAME_FRAGMENT)
			fragment = next;
	}
	if (spec->piece.size && !fragment)
		fragment = next = put_extension(frame, spec, FRAME_FRAGMENT, next);
	*next = protocol_number(spec);
	if (put_transport(frame, spec, ip) && fragment)
		fragment[3] |= 1;
	store(ip, 4, 6U << 28 | spec->tos << 20 | spec->flow_label);
	store(ip + 4, 2, size_from(frame, ip) - 40);
	ip[7] = ttl(spec);
}

static void put_packet(struct frame *frame, const struct frame_spec *spec)
{
	assert(is_ipv6(spec->source) == is_ipv6(spec->destination));
	if (is_ipv6(spec->source))
		put_ipv6(frame, spec);
	else
		put_ipv4(frame, spec);
}

struct frame *frame_build(struct frame *frame, const struct frame_spec *spec)
{
	frame->size = 0;
	memcpy(put_zeroes(frame, 6),
	       spec->destination_mac ? spec->destination_mac : frame_balancer_mac, 6);
	memcpy(put_zeroes(frame, 6), spec->source_mac ? spec->source_mac : frame_router_mac, 6);
	for (size_t i = 0; i < FRAME_MAX_TAGS && spec->tags[i].protocol; i++) {
		put(frame, 2, spec->tags[i].protocol);
		put(frame, 2, spec->tags[i].id);
	}
	put(frame, 2, is_ipv6(spec->source) ? 0x86dd : 0x0800);
	put_packet(frame, spec);
	put_zeroes(frame, spec->padding);
	return frame;
}
