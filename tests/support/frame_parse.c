/* The frame parser and the checksums, written byte by byte from the RFCs. */
#include <arpa/inet.h>
#include <string.h>

#include "support/frame.h"

static uint16_t load16(const uint8_t *at)
{
	return at[0] << 8 | at[1];
}

static uint32_t load32(const uint8_t *at)
{
	return (uint32_t)load16(at) << 16 | load16(at + 2);
}

uint16_t frame_checksum(const void *bytes, size_t size, uint32_t sum)
{
	const uint8_t *at = bytes;
	uint64_t total = sum;

	for (size_t i = 0; i + 1 < size; i += 2)
		total += load16(at + i);
	if (size % 2)
		total += at[size - 1] << 8;
	while (total >> 16)
		total = (total & 0xffff) + (total >> 16);
	return ~total;
}

uint32_t frame_pseudo_sum(const uint8_t *ip, uint8_t protocol, size_t size)
{
	bool ipv6 = ip[0] >> 4 == 6;

	return (uint16_t)~frame_checksum(ip + (ipv6 ? 8 : 12), ipv6 ? 32 : 8, protocol + size);
}

static size_t transport_size(const struct frame_packet *packet)
{
	return packet->bytes + packet->size - packet->transport;
}

bool frame_checksum_holds(const struct frame_packet *packet)
{
	size_t size = transport_size(packet);
	uint32_t pseudo = frame_pseudo_sum(packet->bytes, packet->protocol, size);

	if (packet->protocol == IPPROTO_UDP && !packet->checksum)
		return packet->version == 4;
	return !frame_checksum(packet->transport, size,
			       packet->protocol == IPPROTO_ICMP ? 0 : pseudo);
}

static const char *parse_ipv4(const uint8_t *ip, size_t size, struct frame_packet *out)
{
	size_t header_size = (ip[0] & 15) * 4;

	if (header_size < 20 || header_size > size)
		return "bad IPv4 header length";
	out->size = load16(ip + 2);
	if (out->size < header_size || out->size > size)
		return "bad IPv4 total length";
	if (frame_checksum(ip, header_size, 0))
		return "bad IPv4 header checksum";
	out->tos = ip[1];
	out->id = load16(ip + 4);
	out->dont_fragment = ip[6] & 0x40;
	out->more_fragments = ip[6] & 0x20;
	out->fragment_offset = (load16(ip + 6) & 0x1fff) * 8;
	out->ttl = ip[8];
	out->protocol = ip[9];
	inet_ntop(AF_INET, ip + 12, out->source, sizeof(out->source));
	inet_ntop(AF_INET, ip + 16, out->destination, sizeof(out->destination));
	out->transport = ip + header_size;
	return NULL;
}

static bool is_extension(uint8_t protocol)
{
	return protocol == IPPROTO_HOPOPTS || protocol == IPPROTO_ROUTING ||
	       protocol == IPPROTO_DSTOPTS || protocol == IPPROTO_FRAGMENT ||
	       protocol == IPPROTO_AH;
}

static const char *skip_extension(struct frame_packet *out)
{
	const uint8_t *header = out->transport;
	size_t size = 8;

	if (transport_size(out) < size)
		return "cut extension header";
	if (out->protocol == IPPROTO_FRAGMENT) {
		out->fragment_offset = load16(header + 2) & ~7;
		out->more_fragments = header[3] & 1;
		out->id = load32(header + 4);
	} else {
		size += header[1] * (out->protocol == IPPROTO_AH ? 4 : 8);
	}
	if (transport_size(out) < size)
		return "cut extension header";
	out->protocol = header[0];
	out->transport += size;
	return NULL;
}

static const char *parse_ipv6(const uint8_t *ip, size_t size, struct frame_packet *out)
{
	const char *fault = NULL;

	if (size < 40)
		return "cut IPv6 header";
	out->size = 40 + load16(ip + 4);
	if (out->size > size)
		return "bad IPv6 payload length";
	out->tos = load16(ip) >> 4;
	out->flow_label = load32(ip) & 0xfffff;
	out->protocol = ip[6];
	out->ttl = ip[7];
	inet_ntop(AF_INET6, ip + 8, out->source, sizeof(out->source));
	inet_ntop(AF_INET6, ip + 24, out->destination, sizeof(out->destination));
	out->transport = ip + 40;
	while (!fault && !out->fragment_offset && is_extension(out->protocol))
		fault = skip_extension(out);
	return fault;
}

static const char *skip_transport_header(struct frame_packet *out, size_t size)
{
	if (out->payload_size < size)
		return "cut transport header";
	out->payload += size;
	out->payload_size -= size;
	return NULL;
}

static const char *parse_tcp(struct frame_packet *out)
{
	const uint8_t *tcp = out->transport;

	if (out->payload_size < 20 || tcp[12] >> 4 < 5)
		return "bad TCP header length";
	out->source_port = load16(tcp);
	out->destination_port = load16(tcp + 2);
	out->tcp_flags = tcp[13];
	out->checksum = load16(tcp + 16);
	return skip_transport_header(out, (tcp[12] >> 4) * 4);
}

static const char *parse_udp(struct frame_packet *out)
{
	const uint8_t *udp = out->transport;

	if (out->payload_size < 8 || (!out->more_fragments && load16(udp + 4) != out->payload_size))
		return "bad UDP length";
	out->source_port = load16(udp);
	out->destination_port = load16(udp + 2);
	out->checksum = load16(udp + 6);
	return skip_transport_header(out, 8);
}

static const char *parse_icmp(struct frame_packet *out)
{
	const uint8_t *icmp = out->transport;

	if (out->payload_size < 8)
		return "cut ICMP header";
	out->icmp_type = icmp[0];
	out->icmp_code = icmp[1];
	out->checksum = load16(icmp + 2);
	out->icmp_rest = load32(icmp + 4);
	return skip_transport_header(out, 8);
}

static const char *parse_transport(struct frame_packet *out)
{
	out->payload = out->transport;
	out->payload_size = transport_size(out);
	if (out->fragment_offset)
		return NULL;
	if (out->protocol == IPPROTO_TCP)
		return parse_tcp(out);
	if (out->protocol == IPPROTO_UDP)
		return parse_udp(out);
	if (out->protocol == (out->version == 4 ? IPPROTO_ICMP : IPPROTO_ICMPV6))
		return parse_icmp(out);
	return NULL;
}

const char *frame_parse_packet(const void *bytes, size_t size, struct frame_packet *out)
{
	const uint8_t *ip = bytes;
	const char *fault = "not an IP packet";

	*out = (struct frame_packet){ .bytes = ip, .version = size ? ip[0] >> 4 : 0 };
	if (out->version == 4)
		fault = parse_ipv4(ip, size, out);
	else if (out->version == 6)
		fault = parse_ipv6(ip, size, out);
	return fault ? fault : parse_transport(out);
}

const char *frame_parse(const void *bytes, size_t size, struct frame_view *out)
{
	const uint8_t *frame = bytes;
	const char *fault;
	size_t at = 12;

	*out = (struct frame_view){ .destination_mac = frame, .source_mac = frame + 6 };
	for (; at + 4 <= size && out->tag_count < FRAME_MAX_TAGS; at += 4) {
		struct frame_tag tag = { load16(frame + at), load16(frame + at + 2) };

		if (tag.protocol != FRAME_DOT1Q && tag.protocol != FRAME_DOT1AD)
			break;
		out->tags[out->tag_count++] = tag;
	}
	if (at + 2 > size)
		return "cut Ethernet header";
	fault = frame_parse_packet(frame + at + 2, size - at - 2, &out->ip);
	if (fault)
		return fault;
	if (load16(frame + at) != (out->ip.version == 4 ? 0x0800 : 0x86dd))
		return "the EtherType and the IP version differ";
	out->padding = size - at - 2 - out->ip.size;
	return NULL;
}

static const char *parse_hops(const uint8_t *at, size_t size, int version, struct frame_tunnel *out)
{
	size_t each = version == 4 ? 4 : 16;

	if (load16(at) != (version == 4 ? 0 : 0x8006))
		return "bad type of GUE hops";
	out->next_hop = at[2];
	out->hop_count = at[3];
	if (out->hop_count > FRAME_MAX_HOPS || size != 4 + out->hop_count * each)
		return "bad count of GUE hops";
	for (size_t i = 0; i < out->hop_count; i++)
		inet_ntop(version == 4 ? AF_INET : AF_INET6, at + 4 + i * each, out->hops[i],
			  sizeof(out->hops[i]));
	return NULL;
}

static const char *parse_inner(const uint8_t *at, size_t size, uint8_t protocol,
			       struct frame_packet *out)
{
	const char *fault = frame_parse_packet(at, size, out);

	if (fault)
		return fault;
	if (protocol != (out->version == 4 ? IPPROTO_IPIP : IPPROTO_IPV6))
		return "the tunnel names another protocol than it carries";
	return out->size == size ? NULL : "bytes follow the inner packet";
}

const char *frame_unwrap(const struct frame_packet *outer, struct frame_tunnel *out)
{
	const uint8_t *gue = outer->payload;
	const char *fault;
	size_t size;

	memset(out, 0, sizeof(*out));
	if (outer->protocol != IPPROTO_UDP)
		return parse_inner(outer->payload, outer->payload_size, outer->protocol,
				   &out->inner);
	if (outer->payload_size < 4 || gue[0] >> 5 || load16(gue + 2))
		return "not a plain GUE header of variant 0";
	size = 4 + gue[0] * 4;
	if (size > outer->payload_size)
		return "cut GUE header";
	fault = gue[0] ? parse_hops(gue + 4, size - 4, outer->version, out) : NULL;
	return fault ? fault
		     : parse_inner(gue + size, outer->payload_size - size, gue[1], &out->inner);
}
