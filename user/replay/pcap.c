/* The classic pcap format: a file header, then a small header before each packet. Files that were
 * joined with `cat` are read as one. */
#include <byteswap.h>
#include <errno.h>
#include <string.h>

#include "replay/reader.h"

enum {
	FILE_HEADER_SIZE = 24,
	MAJOR_VERSION = 2,
};

static const struct variant {
	uint32_t magic, tick;
	size_t header_size;
} variants[] = {
	{ 0xa1b2c3d4, 1000, 16 },
	{ 0xa1b23c4d, 1, 16 },
	{ 0xa1b2cd34, 1000, 24 }, /* "modified" pcap, from some home routers */
};

static const struct variant *find_variant(const uint8_t *magic)
{
	uint32_t value;

	memcpy(&value, magic, sizeof(value));
	for (size_t i = 0; i < sizeof(variants) / sizeof(*variants); i++)
		if (value == variants[i].magic || value == bswap_32(variants[i].magic))
			return &variants[i];
	return NULL;
}

bool pcap_starts(const uint8_t *magic)
{
	return find_variant(magic);
}

int pcap_read_header(struct recording *recording, struct error *err)
{
	const uint8_t *header = input_take(recording->input, FILE_HEADER_SIZE);
	const struct variant *variant;
	unsigned int version;

	if (!header)
		return reader_stopped(recording, err);
	variant = find_variant(header);
	recording->big_endian = header[0] == variant->magic >> 24;
	version = reader_number(recording, header + 4, 2);
	if (version != MAJOR_VERSION)
		return error_set(err, -EBADMSG, "%s: is pcap version %u; only version 2 is known",
				 recording->name, version);
	/* The upper half of the link type's word describes frame checksums, which count as padding.
	 */
	recording->pcap =
		(struct pcap_file){ .link_type = reader_number(recording, header + 20, 4) & 0xffff,
				    .tick = variant->tick,
				    .header_size = variant->header_size };
	return 0;
}

/* As a time stamp, the magic number and version 2.4 would be one microsecond of the year 2055. */
static bool at_file_header(struct recording *recording)
{
	const uint8_t *at = input_peek(recording->input, 8);

	recording->record_offset = input_offset(recording->input);
	return at && pcap_starts(at) &&
	       (!memcmp(at + 4, "\2\0\4\0", 4) || !memcmp(at + 4, "\0\2\0\4", 4));
}

int pcap_read_record(struct recording *recording, struct record *out, struct error *err)
{
	const uint8_t *header;
	uint32_t captured;

	while (at_file_header(recording)) {
		int result = pcap_read_header(recording, err);

		if (result)
			return result;
	}
	header = input_take(recording->input, recording->pcap.header_size);
	if (!header)
		return reader_stopped(recording, err);
	out->link_type = recording->pcap.link_type;
	out->time = reader_number(recording, header, 4) * NANOSECONDS +
		    reader_number(recording, header + 4, 4) * recording->pcap.tick;
	captured = reader_number(recording, header + 8, 4);
	if (captured > READER_MAX_CAPTURED)
		return reader_damaged(recording, err, "a packet claims %u bytes", captured);
	if (!reader_take_packet(recording, captured, reader_number(recording, header + 12, 4), out))
		return reader_stopped(recording, err);
	return 1;
}
