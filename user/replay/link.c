/* Other links' headers are replaced by a made-up Ethernet header. What follows stays as recorded,
 * but for the zeroes that stand for cut bytes and the IP length that an offload left open. */
#include "replay/link.h"

#include <linux/if_ether.h>
#include <netinet/in.h>
#include <string.h>

#include "replay/packet.h"

enum {
	LINK_NULL = 0,
	LINK_ETHERNET = 1,
	LINK_RAW_LINUX = 12,
	LINK_RAW_OPENBSD = 14,
	LINK_RAW = 101,
	LINK_LOOP = 108,
	LINK_COOKED = 113,
	LINK_IPV4 = 228,
	LINK_IPV6 = 229,
	LINK_COOKED2 = 276,

	TYPE_AT = 2 * ETH_ALEN,
	FROM_IP_VERSION = -1,
};

static const struct link {
	uint16_t type;
	uint8_t header_size;
	int protocol_at; /* where the header has an EtherType */
} links[] = {
	{ LINK_ETHERNET, ETH_HLEN, TYPE_AT },
	{ LINK_COOKED, 16, 14 },
	{ LINK_COOKED2, 20, 0 },
	{ LINK_NULL, 4, FROM_IP_VERSION }, /* each system has its own number for IPv6 */
	{ LINK_LOOP, 4, FROM_IP_VERSION },
	{ LINK_RAW, 0, FROM_IP_VERSION },
	{ LINK_RAW_LINUX, 0, FROM_IP_VERSION },
	{ LINK_RAW_OPENBSD, 0, FROM_IP_VERSION },
	{ LINK_IPV4, 0, FROM_IP_VERSION },
	{ LINK_IPV6, 0, FROM_IP_VERSION },
};

static const uint8_t made_up_macs[TYPE_AT] = { 2, 0, 0, 0, 0, 2, 2, 0, 0, 0, 0, 1 };

static void store16(uint8_t *at, uint16_t value)
{
	at[0] = value >> 8;
	at[1] = value;
}

static const struct link *find_link(uint16_t type)
{
	for (size_t i = 0; i < sizeof(links) / sizeof(*links); i++)
		if (links[i].type == type)
			return &links[i];
	return NULL;
}

static enum record_kind put_header(const struct link *link, const struct link_packet *packet,
				   uint8_t *frame)
{
	int version;

	if (packet->captured < link->header_size)
		return RECORD_TOO_SHORT;
	memcpy(frame, link->type == LINK_ETHERNET ? packet->bytes : made_up_macs, TYPE_AT);
	if (link->protocol_at != FROM_IP_VERSION) {
		store16(frame + TYPE_AT, load16(packet->bytes + link->protocol_at));
		return RECORD_FRAME;
	}
	if (packet->captured == link->header_size)
		return RECORD_TOO_SHORT;
	version = packet->bytes[link->header_size] >> 4;
	store16(frame + TYPE_AT, version == 4 ? ETH_P_IP : ETH_P_IPV6);
	return version == 4 || version == 6 ? RECORD_FRAME : RECORD_NOT_IP;
}

static void set_ipv4_length(uint8_t *ip, size_t size)
{
	size_t header_size = (ip[0] & 15) * 4;
	uint32_t sum = 0;

	if (header_size > size)
		return;
	store16(ip + 2, size);
	store16(ip + 10, 0);
	for (size_t i = 0; i < header_size; i += 2)
		sum += load16(ip + i);
	while (sum >> 16)
		sum = (sum & 0xffff) + (sum >> 16);
	store16(ip + 10, ~sum);
}

/* A sender that leaves TCP segmentation to its network card records an IP length of zero. */
static void fill_in_offloaded_length(uint8_t *frame, size_t size)
{
	size_t start = packet_start(frame, size);
	uint8_t *ip = frame + start;
	uint16_t type = load16(ip - 2);

	size -= start;
	if (size <= IPV6_HEADER || size > UINT16_MAX)
		return;
	if (type == ETH_P_IP && ip[9] == IPPROTO_TCP && !load16(ip + 2))
		set_ipv4_length(ip, size);
	if (type == ETH_P_IPV6 && ip[6] == IPPROTO_TCP && !load16(ip + 4))
		store16(ip + 4, size - IPV6_HEADER);
}

void link_to_ethernet(const struct link_packet *packet, uint8_t frame[RECORDING_MAX_FRAME],
		      struct record *out)
{
	const struct link *link = find_link(out->link_type);
	size_t captured, length;

	out->kind = link ? put_header(link, packet, frame) : RECORD_UNKNOWN_LINK;
	if (!link || out->kind != RECORD_FRAME)
		return;
	captured = packet->captured - link->header_size;
	length = packet->length - link->header_size;
	if (length > RECORDING_MAX_FRAME - ETH_HLEN) {
		out->kind = RECORD_TOO_LONG;
		return;
	}
	memcpy(frame + ETH_HLEN, packet->bytes + link->header_size, captured);
	memset(frame + ETH_HLEN + captured, 0, length - captured);
	out->frame = frame;
	out->size = ETH_HLEN + length;
	out->padded = captured < length;
	fill_in_offloaded_length(frame, out->size);
}
