#include "net/too_big.h"

#include <netinet/icmp6.h>
#include <netinet/in.h>
#include <netinet/ip.h>
#include <netinet/ip_icmp.h>
#include <string.h>

#include "lib/wire.h"

enum {
	IP4_HEADER = 20,
	IP6_HEADER = 40,
	ICMP_HEADER = 8,
	UDP_HEADER = 8,
	LEAST_QUOTE = 8, /* RFC 792 */
	LEAST_MTU4 = 576,
	LEAST_MTU6 = 1280,
};

/* Returns the size of the header, or 0. No tunnel packet of ours has options. */
static size_t read_header(const uint8_t *ip, size_t size, struct tunnel_header *header,
			  struct tunnel_quote *quote)
{
	if (size >= IP4_HEADER + LEAST_QUOTE && ip[0] == 0x45 &&
	    !(wire_get16(ip + 6) & (IP_MF | IP_OFFMASK))) {
		*header = (struct tunnel_header){ address_from_bytes(AF_INET, ip + 12),
						  address_from_bytes(AF_INET, ip + 16),
						  .protocol = ip[9] };
		*quote = (struct tunnel_quote){ .length = wire_get16(ip + 2),
						.id = wire_get16(ip + 4) };
		return IP4_HEADER;
	}
	if (size < IP6_HEADER + LEAST_QUOTE || ip[0] >> 4 != 6)
		return 0;
	*header = (struct tunnel_header){ address_from_bytes(AF_INET6, ip + 8),
					  address_from_bytes(AF_INET6, ip + 24), .protocol = ip[6],
					  .flow_label = (ip[1] & 15) << 16 | wire_get16(ip + 2) };
	*quote = (struct tunnel_quote){ .length = IP6_HEADER + wire_get16(ip + 4) };
	return IP6_HEADER;
}

static bool read_tunnel(const uint8_t *ip, size_t size, struct tunnel_header *header,
			struct tunnel_quote *quote)
{
	size_t at = read_header(ip, size, header, quote);

	if (!at)
		return false;
	quote->size = size - at < TOO_BIG_QUOTE ? size - at : TOO_BIG_QUOTE;
	memcpy(quote->bytes, ip + at, quote->size);
	if (header->protocol != IPPROTO_UDP)
		return header->protocol == IPPROTO_IPIP || header->protocol == IPPROTO_IPV6;
	header->source_port = wire_get16(ip + at);
	header->destination_port = wire_get16(ip + at + 2);
	return header->destination_port;
}

/* The MTU that the message names, or 0 if it is another kind or names too little. */
static uint32_t named_mtu(const struct tunnel_header *carrier, const uint8_t *icmp)
{
	uint32_t mtu = wire_get16(icmp + 6);

	if (carrier->source.family == AF_INET)
		return carrier->protocol == IPPROTO_ICMP && icmp[0] == ICMP_DEST_UNREACH &&
				       icmp[1] == ICMP_FRAG_NEEDED && mtu >= LEAST_MTU4
			       ? mtu
			       : 0;
	return carrier->protocol == IPPROTO_ICMPV6 && icmp[0] == ICMP6_PACKET_TOO_BIG &&
			       !wire_get16(icmp + 4) && mtu >= LEAST_MTU6
		       ? mtu
		       : 0;
}

bool too_big_parse(const uint8_t *packet, size_t size, struct too_big *out)
{
	struct tunnel_header carrier;
	struct tunnel_quote own;
	size_t at = read_header(packet, size, &carrier, &own);

	if (!at || own.length < at + ICMP_HEADER)
		return false;
	if (size > own.length)
		size = own.length;
	out->mtu = named_mtu(&carrier, packet + at);
	at += ICMP_HEADER;
	return out->mtu && read_tunnel(packet + at, size - at, &out->header, &out->quote) &&
	       address_equal(&out->header.source, &carrier.destination) &&
	       out->mtu < out->quote.length;
}

/* The checksum carries the nonce into a quote that ends with this header. */
static void write_udp(const struct tunnel_header *header, uint8_t *udp, size_t length)
{
	uint32_t sum = wire_sum(header->source.bytes, sizeof(header->source.bytes)) +
		       wire_sum(header->destination.bytes, sizeof(header->destination.bytes));

	wire_put16(udp, header->source_port);
	wire_put16(udp + 2, header->destination_port);
	wire_put16(udp + 4, length);
	sum += IPPROTO_UDP + length + wire_sum(udp, TOO_BIG_QUOTE);
	wire_put16(udp + 6, wire_checksum(sum) ?: 0xffff);
}

/* Returns its size. The kernel fills in IPv4's checksum. */
static size_t write_ip(const struct tunnel_header *header, uint16_t id, uint8_t *ip, size_t length)
{
	if (header->source.family == AF_INET) {
		ip[0] = 0x45;
		wire_put16(ip + 2, length);
		wire_put16(ip + 4, id ?: 1); /* the kernel would replace zero */
		wire_put16(ip + 6, IP_DF);
		wire_put16(ip + 8, IPDEFTTL << 8 | header->protocol);
		memcpy(ip + 12, header->source.bytes, 4);
		memcpy(ip + 16, header->destination.bytes, 4);
		return IP4_HEADER;
	}
	wire_put16(ip, 6 << 12 | header->flow_label >> 16);
	wire_put16(ip + 2, header->flow_label);
	wire_put16(ip + 4, length - IP6_HEADER);
	wire_put16(ip + 6, header->protocol << 8 | IPDEFTTL);
	memcpy(ip + 8, header->source.bytes, 16);
	memcpy(ip + 24, header->destination.bytes, 16);
	return IP6_HEADER;
}

void too_big_make_probe(const struct tunnel_header *header, const uint8_t nonce[TOO_BIG_NONCE],
			uint8_t *packet, size_t length, struct tunnel_quote *out)
{
	bool is_udp = header->protocol == IPPROTO_UDP;
	struct tunnel_header again;
	uint8_t *payload;
	size_t at;

	memset(packet, 0, length);
	at = write_ip(header, wire_get16(nonce), packet, length);
	payload = packet + at + (is_udp ? UDP_HEADER : 0);
	/* The first byte stays zero: no IP version, or GUE that carries no IP. */
	memcpy(payload + 2, nonce + 2, TOO_BIG_NONCE - 2);
	if (is_udp)
		write_udp(header, packet + at, length - at);
	read_tunnel(packet, length, &again, out);
}

bool too_big_quotes(const struct too_big *error, const struct tunnel_quote *probe)
{
	return error->quote.length == probe->length && error->quote.id == probe->id &&
	       !memcmp(error->quote.bytes, probe->bytes, error->quote.size);
}
