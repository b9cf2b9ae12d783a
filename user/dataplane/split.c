#include "dataplane/split.h"

#include <linux/if_ether.h>
#include <netinet/in.h>
#include <string.h>

#include "lib/wire.h"

enum {
	IP4_HEADER = 20,
	IP6_HEADER = 40,
	FRAGMENT_HEADER = 8,
	GRAIN = 8, /* a fragment's offset is a multiple of this */
	IP4_MORE = 0x2000,
	IP4_OFFSET = 0x1fff,
	OPTION_END = 0,
	OPTION_NOTHING = 1,
	OPTION_COPIED = 0x80,
};

struct split {
	uint8_t frame[LB_PIECES_LARGE + FRAGMENT_HEADER]; /* the piece that is being made */
	uint8_t *outer, *ip;                              /* the same where there is no tunnel */
	size_t header;       /* what each piece repeats, from `ip` on */
	const uint8_t *data; /* what is shared out */
	size_t data_size;
	size_t offset; /* of `data` in its datagram, which may have been cut before */
	bool more;     /* of the datagram follows `data` */
};

static size_t ip4_header_size(const uint8_t *ip)
{
	return (size_t)(ip[0] & 15) * 4;
}

static void set_length(uint8_t *ip, size_t length)
{
	if (ip[0] >> 4 == 6) {
		wire_put16(ip + 4, length - IP6_HEADER);
		return;
	}
	wire_put16(ip + 2, length);
	wire_put16(ip + 10, 0);
	wire_put16(ip + 10, wire_checksum(wire_sum(ip, ip4_header_size(ip))));
}

static void fit_tunnel(uint8_t *outer, size_t length)
{
	bool is_ip4 = outer[0] >> 4 == 4;
	size_t header = is_ip4 ? IP4_HEADER : IP6_HEADER;

	if (outer[is_ip4 ? 9 : 6] == IPPROTO_UDP)
		wire_put16(outer + header + 4, length - header);
	if (is_ip4) /* in case that a router cuts the pieces again */
		wire_put16(outer + 4, wire_get16(outer + 4) + 0x3001);
	set_length(outer, length);
}

/* Only a first fragment has the options that are not marked as copied (RFC 791). */
static void blank_uncopied_options(uint8_t *ip)
{
	size_t end = ip4_header_size(ip), size;

	for (size_t at = IP4_HEADER; at + 1 < end && ip[at] != OPTION_END; at += size) {
		size = ip[at] == OPTION_NOTHING ? 1 : ip[at + 1];
		if (!size || size > end - at)
			return;
		if (!(ip[at] & OPTION_COPIED))
			memset(ip + at, OPTION_NOTHING, size);
	}
}

static bool start_ip4(struct split *split, const uint8_t *packet, size_t length)
{
	split->header = ip4_header_size(packet);
	if (split->header < IP4_HEADER || split->header >= length)
		return false;
	memcpy(split->ip, packet, split->header);
	split->data = packet + split->header;
	split->offset = (size_t)(wire_get16(packet + 6) & IP4_OFFSET) * GRAIN;
	split->more = wire_get16(packet + 6) & IP4_MORE;
	return true;
}

/* Returns where the fragment header is or goes, and sets the place of the byte that names it. */
static size_t find_fragment_header(const uint8_t *packet, size_t length, size_t *named_at)
{
	size_t at = IP6_HEADER, names = 6, found = at;

	for (*named_at = names; at + FRAGMENT_HEADER <= length;) {
		uint8_t type = packet[names];

		if (type == IPPROTO_FRAGMENT) {
			*named_at = names;
			return at;
		}
		if (type != IPPROTO_HOPOPTS && type != IPPROTO_ROUTING && type != IPPROTO_DSTOPTS)
			break;
		names = at;
		at += (size_t)(packet[at + 1] + 1) * GRAIN;
		if (type != IPPROTO_DSTOPTS) {
			found = at;
			*named_at = names;
		}
	}
	return found;
}

static bool start_ip6(struct split *split, const uint8_t *packet, size_t length, uint32_t id)
{
	size_t named_at, at = find_fragment_header(packet, length, &named_at);
	uint8_t *header = split->ip + at;

	split->header = at + FRAGMENT_HEADER;
	if (split->header >= length)
		return false;
	memcpy(split->ip, packet, split->header);
	split->data = packet + split->header;
	if (packet[named_at] != IPPROTO_FRAGMENT) {
		wire_put16(header, packet[named_at] << 8);
		wire_put16(header + 2, 0);
		wire_put16(header + 4, id >> 16);
		wire_put16(header + 6, id);
		split->ip[named_at] = IPPROTO_FRAGMENT;
		split->data = packet + at;
	}
	split->offset = wire_get16(header + 2) & -GRAIN;
	split->more = header[3] & 1;
	return true;
}

/* Returns the size of its frame. */
static size_t make_piece(struct split *split, size_t from, size_t size)
{
	bool more = split->more || from + size < split->data_size;
	uint8_t *end = split->ip + split->header + size;
	size_t offset = split->offset + from;

	memcpy(split->ip + split->header, split->data + from, size);
	if (split->ip[0] >> 4 == 6) {
		wire_put16(split->ip + split->header - FRAGMENT_HEADER + 2, offset | more);
	} else {
		wire_put16(split->ip + 6, offset / GRAIN | (more ? IP4_MORE : 0));
		if (from)
			blank_uncopied_options(split->ip);
	}
	set_length(split->ip, end - split->ip);
	if (split->outer != split->ip)
		fit_tunnel(split->outer, end - split->outer);
	return end - split->frame;
}

/* Pieces of about one size also pass a hop that is narrower than is known. */
static size_t piece_size(const struct split *split, size_t limit)
{
	size_t most = limit > split->header ? (limit - split->header) & -GRAIN : 0, pieces;

	if (!most || split->offset + split->data_size > UINT16_MAX)
		return 0;
	pieces = (split->data_size + most - 1) / most;
	return ((split->data_size + pieces - 1) / pieces + GRAIN - 1) & -GRAIN;
}

static bool start(struct split *split, const struct lb_oversize *note, const uint8_t *frame,
		  uint32_t id)
{
	size_t before = note->size - note->length, link = ETH_HLEN;
	const uint8_t *packet = frame + before;

	if (note->size > LB_PIECES_LARGE || note->length < IP6_HEADER ||
	    note->length + ETH_HLEN > note->size)
		return false;
	while (link < before && wire_get16(frame + link - 2) != ETH_P_IP &&
	       wire_get16(frame + link - 2) != ETH_P_IPV6)
		link += sizeof(struct vlan_tag);
	memcpy(split->frame, frame, before);
	split->outer = split->frame + link;
	split->ip = split->frame + before;
	if (!(packet[0] >> 4 == 6 ? start_ip6(split, packet, note->length, id)
				  : start_ip4(split, packet, note->length)))
		return false;
	split->data_size = frame + note->size - split->data;
	return true;
}

bool split_frame(const struct lb_oversize *note, const uint8_t *frame, uint32_t id,
		 piece_sender *send, void *context)
{
	struct split split;
	size_t step = start(&split, note, frame, id) ? piece_size(&split, note->limit) : 0;

	for (size_t from = 0; step && from < split.data_size; from += step) {
		size_t left = split.data_size - from;

		if (!send(context, note->ifindex, split.frame,
			  make_piece(&split, from, left < step ? left : step)))
			return false;
	}
	return step;
}
