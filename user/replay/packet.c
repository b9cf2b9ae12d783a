/* Nothing is judged here: the XDP program decides what is malformed. */
#include "replay/packet.h"

#include <linux/if_ether.h>
#include <netinet/in.h>
#include <netinet/ip.h>
#include <netinet/tcp.h>
#include <string.h>

enum {
	VLAN_TAG = 4,
	TCP_FLAGS_AT = 13,
	SMALLEST_EXTENSION = 8,
	NO_TRANSPORT = 0,
};

size_t packet_start(const uint8_t *frame, size_t size)
{
	size_t start = ETH_HLEN;

	for (; start + VLAN_TAG <= size; start += VLAN_TAG) {
		uint16_t type = load16(frame + start - 2);

		if (type != ETH_P_8021Q && type != ETH_P_8021AD)
			break;
	}
	return start;
}

/* These two return where the transport header starts. */
static size_t read_ipv4(const uint8_t *ip, struct packet *out)
{
	out->ip_size = load16(ip + 2);
	out->flow.version = 4;
	out->flow.protocol = ip[9];
	memcpy(out->flow.addresses, ip + 12, 8);
	return load16(ip + 6) & IP_OFFMASK ? NO_TRANSPORT : (ip[0] & 15) * 4;
}

static size_t read_ipv6(const uint8_t *ip, size_t size, struct packet *out)
{
	size_t at = IPV6_HEADER;

	out->ip_size = IPV6_HEADER + load16(ip + 4);
	out->flow.version = 6;
	out->flow.protocol = ip[6];
	memcpy(out->flow.addresses, ip + 8, 32);
	while (at + SMALLEST_EXTENSION <= size) {
		const uint8_t *header = ip + at;
		uint8_t kind = out->flow.protocol;

		if (kind == IPPROTO_HOPOPTS || kind == IPPROTO_ROUTING || kind == IPPROTO_DSTOPTS)
			at += (header[1] + 1) * 8;
		else if (kind == IPPROTO_AH)
			at += (header[1] + 2) * 4;
		else if (kind == IPPROTO_FRAGMENT && load16(header + 2) < 8)
			at += SMALLEST_EXTENSION;
		else
			break;
		out->flow.protocol = header[0];
	}
	return at;
}

struct packet packet_read(const uint8_t *frame, size_t size)
{
	const uint8_t *ip = frame + packet_start(frame, size);
	uint16_t type = load16(ip - 2);
	struct packet packet = { 0 };
	size_t at = NO_TRANSPORT;

	size -= ip - frame;
	if (type == ETH_P_IP && size >= IPV4_HEADER)
		at = read_ipv4(ip, &packet);
	else if (type == ETH_P_IPV6 && size >= IPV6_HEADER)
		at = read_ipv6(ip, size, &packet);
	packet.has_flow =
		at != NO_TRANSPORT && at + sizeof(packet.flow.ports) <= size &&
		(packet.flow.protocol == IPPROTO_TCP || packet.flow.protocol == IPPROTO_UDP);
	if (!packet.has_flow)
		return packet;
	memcpy(packet.flow.ports, ip + at, sizeof(packet.flow.ports));
	packet.opens = packet.flow.protocol == IPPROTO_TCP && at + TCP_FLAGS_AT < size &&
		       (ip[at + TCP_FLAGS_AT] & (TH_SYN | TH_ACK)) == TH_SYN;
	return packet;
}
