#include "health/forward/packet.h"

#include <net/ethernet.h>
#include <netinet/ip.h>
#include <netinet/ip6.h>
#include <netinet/tcp.h>
#include <netinet/udp.h>
#include <string.h>

#include "gue.h"

enum {
	TUNNEL_TTL = 64,
	ICMP_CHECKSUM_AT = 2
};

static uint32_t add_words(const uint8_t *bytes, size_t size, uint32_t sum)
{
	for (size_t i = 0; i < size; i++)
		sum += i % 2 ? bytes[i] : bytes[i] << 8;
	return sum;
}

uint16_t packet_checksum(const uint8_t *bytes, size_t size, uint32_t sum)
{
	sum = add_words(bytes, size, sum);
	while (sum >> 16)
		sum = (sum & 0xffff) + (sum >> 16);
	return ~sum;
}

void packet_prepend(struct packet *packet, const void *bytes, size_t size)
{
	packet->size += size;
	if (size)
		memcpy(packet_bytes(packet), bytes, size);
}

static void prepend16(struct packet *packet, uint16_t value)
{
	packet->size += 2;
	packet_put16(packet_bytes(packet), value);
}

void packet_prepend_udp(struct packet *packet, uint16_t source, uint16_t destination)
{
	struct udphdr udp = { .source = htons(source),
			      .dest = htons(destination),
			      .len = htons(packet->size + sizeof(udp)) };

	packet_prepend(packet, &udp, sizeof(udp));
}

static void seal_transport(struct packet *packet, const struct packet_ends *ends, uint8_t protocol)
{
	uint32_t sum = add_words(ends->source.bytes, 16, protocol + packet->size);
	uint8_t *transport = packet_bytes(packet);
	uint16_t checksum = packet_checksum(transport, packet->size,
					    add_words(ends->destination.bytes, 16, sum));

	if (protocol == IPPROTO_TCP)
		packet_put16(transport + offsetof(struct tcphdr, check), checksum);
	else if (protocol == IPPROTO_UDP)
		packet_put16(transport + offsetof(struct udphdr, check), checksum ?: 0xffff);
	else if (protocol == IPPROTO_ICMPV6)
		packet_put16(transport + ICMP_CHECKSUM_AT, checksum);
}

static void prepend_ipv4(struct packet *packet, const struct packet_ends *ends, uint8_t protocol,
			 uint8_t ttl)
{
	struct iphdr ip = { .version = 4,
			    .ihl = sizeof(ip) / 4,
			    .tot_len = htons(packet->size + sizeof(ip)),
			    .frag_off = htons(IP_DF),
			    .ttl = ttl,
			    .protocol = protocol };

	memcpy(&ip.saddr, ends->source.bytes, 4);
	memcpy(&ip.daddr, ends->destination.bytes, 4);
	packet_prepend(packet, &ip, sizeof(ip));
	packet_put16(packet_bytes(packet) + offsetof(struct iphdr, check),
		     packet_checksum(packet_bytes(packet), sizeof(ip), 0));
}

static void prepend_ipv6(struct packet *packet, const struct packet_ends *ends, uint8_t protocol,
			 uint8_t ttl)
{
	struct ip6_hdr ip = { 0 };

	ip.ip6_vfc = 6 << 4;
	ip.ip6_plen = htons(packet->size);
	ip.ip6_nxt = protocol;
	ip.ip6_hlim = ttl;
	memcpy(&ip.ip6_src, ends->source.bytes, 16);
	memcpy(&ip.ip6_dst, ends->destination.bytes, 16);
	packet_prepend(packet, &ip, sizeof(ip));
}

static void prepend_header(struct packet *packet, const struct packet_ends *ends, uint8_t protocol,
			   uint8_t ttl)
{
	if (ends->destination.family == AF_INET)
		prepend_ipv4(packet, ends, protocol, ttl);
	else
		prepend_ipv6(packet, ends, protocol, ttl);
}

void packet_prepend_ip(struct packet *packet, const struct packet_ends *ends, uint8_t protocol,
		       uint8_t ttl)
{
	seal_transport(packet, ends, protocol);
	prepend_header(packet, ends, protocol, ttl);
}

static bool is_ipv4(struct packet *packet)
{
	return packet_bytes(packet)[0] >> 4 == 4;
}

static void prepend_tunnel(struct packet *packet, const struct packet_route *route)
{
	struct packet_ends ends = { route->hop.source, route->backend };
	struct gue_header gue = { .protocol = is_ipv4(packet) ? IPPROTO_IPIP : IPPROTO_IPV6 };

	if (!forward_mode(route->forward)->over_udp) {
		prepend_header(packet, &ends, gue.protocol, TUNNEL_TTL);
		return;
	}
	packet_prepend(packet, &gue, sizeof(gue));
	packet_prepend_udp(packet, route->gue_source_port, route->gue_port);
	/* No UDP checksum, as from the balancer: a backend that insists on one must fail. */
	prepend_header(packet, &ends, IPPROTO_UDP, TUNNEL_TTL);
}

void packet_wrap(struct packet *packet, const struct packet_route *route)
{
	const struct next_hop *hop = &route->hop;

	if (forward_mode(route->forward)->tunnel)
		prepend_tunnel(packet, route);
	prepend16(packet, is_ipv4(packet) ? ETHERTYPE_IP : ETHERTYPE_IPV6);
	for (int i = hop->tag_count; i--;) {
		prepend16(packet, hop->tags[i].id);
		prepend16(packet, hop->tags[i].protocol);
	}
	packet_prepend(packet, hop->source_mac, ETH_ALEN);
	packet_prepend(packet, hop->destination_mac, ETH_ALEN);
}

static bool set_transport(const uint8_t *bytes, size_t size, size_t header, size_t total,
			  struct packet_view *out)
{
	if (total < size)
		size = total;
	if (size < header + 8)
		return false;
	out->transport = bytes + header;
	out->size = size - header;
	return true;
}

static bool parse_ipv4(const uint8_t *bytes, size_t size, struct packet_view *out)
{
	struct iphdr ip;

	memcpy(&ip, bytes, sizeof(ip));
	out->ends.source = address_from_bytes(AF_INET, &ip.saddr);
	out->ends.destination = address_from_bytes(AF_INET, &ip.daddr);
	out->protocol = ip.protocol;
	return ip.ihl >= sizeof(ip) / 4 && !(ntohs(ip.frag_off) & IP_OFFMASK) &&
	       set_transport(bytes, size, 4 * ip.ihl, ntohs(ip.tot_len), out);
}

static bool parse_ipv6(const uint8_t *bytes, size_t size, struct packet_view *out)
{
	struct ip6_frag fragment;
	struct ip6_hdr ip;

	memcpy(&ip, bytes, sizeof(ip));
	out->ends.source = address_from_bytes(AF_INET6, &ip.ip6_src);
	out->ends.destination = address_from_bytes(AF_INET6, &ip.ip6_dst);
	out->protocol = ip.ip6_nxt;
	if (!set_transport(bytes, size, sizeof(ip), sizeof(ip) + ntohs(ip.ip6_plen), out))
		return false;
	if (out->protocol != IPPROTO_FRAGMENT)
		return true;
	memcpy(&fragment, out->transport, sizeof(fragment));
	out->protocol = fragment.ip6f_nxt;
	return !(fragment.ip6f_offlg & IP6F_OFF_MASK) &&
	       set_transport(out->transport, out->size, sizeof(fragment), out->size, out);
}

bool packet_parse(const uint8_t *bytes, size_t size, struct packet_view *out)
{
	if (size >= sizeof(struct iphdr) && bytes[0] >> 4 == 4)
		return parse_ipv4(bytes, size, out);
	return size >= sizeof(struct ip6_hdr) && bytes[0] >> 4 == 6 && parse_ipv6(bytes, size, out);
}
