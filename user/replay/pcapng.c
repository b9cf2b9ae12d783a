/* The pcapng format: blocks, each with its length at both ends. A section sets the byte order and
 * has interfaces of its own, each with a link type and a clock. Unknown blocks are stepped over. */
#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "replay/reader.h"

enum {
	BLOCK_SECTION = 0x0a0d0d0a,
	BLOCK_INTERFACE = 1,
	BLOCK_OLD_PACKET = 2,
	BLOCK_SIMPLE_PACKET = 3,
	BLOCK_PACKET = 6,
	BLOCK_FRAMING = 12, /* the type and the two lengths */

	OPTION_END = 0,
	OPTION_RESOLUTION = 9,
	OPTION_OFFSET = 14,

	RESOLUTION_DEFAULT = 6,
	RESOLUTION_BINARY = 0x80,
	MAX_INTERFACES = 65536,
};

struct block {
	uint32_t type, size;
	const uint8_t *fields; /* the fixed part of the body; valid until the input moves on */
};

static size_t fields_size(uint32_t type)
{
	switch (type) {
	case BLOCK_SECTION:
		return 16;
	case BLOCK_INTERFACE:
		return 8;
	case BLOCK_SIMPLE_PACKET:
		return 4;
	case BLOCK_OLD_PACKET:
	case BLOCK_PACKET:
		return 20;
	default:
		return 0;
	}
}

static size_t body_left(const struct recording *recording, const struct block *block)
{
	return recording->record_offset + block->size - 4 - input_offset(recording->input);
}

bool pcapng_starts(const uint8_t *magic)
{
	return !memcmp(magic, "\n\r\r\n", 4);
}

/* 1 with a block, and otherwise as recording_next(). */
static int open_block(struct recording *recording, struct block *block, struct error *err)
{
	const uint8_t *header = input_peek(recording->input, BLOCK_FRAMING);

	recording->record_offset = input_offset(recording->input);
	if (!header)
		return reader_stopped(recording, err);
	if (pcapng_starts(header)) {
		recording->big_endian = header[8] == 0x1a;
		if (reader_number(recording, header + 8, 4) != 0x1a2b3c4d)
			return reader_damaged(recording, err, "a section has no byte-order mark");
	}
	block->type = reader_number(recording, header, 4);
	block->size = reader_number(recording, header + 4, 4);
	if (block->size % 4 || block->size < BLOCK_FRAMING + fields_size(block->type))
		return reader_damaged(recording, err, "a block claims %u bytes", block->size);
	input_skip(recording->input, 8);
	block->fields = input_take(recording->input, fields_size(block->type));
	return block->fields ? 1 : reader_stopped(recording, err);
}

static int close_block(struct recording *recording, const struct block *block, struct error *err)
{
	const uint8_t *trailer = NULL;

	if (input_skip(recording->input, body_left(recording, block)))
		trailer = input_take(recording->input, 4);
	if (!trailer)
		return reader_stopped(recording, err);
	if (reader_number(recording, trailer, 4) != block->size)
		return reader_damaged(recording, err, "the two lengths of a block differ");
	return 0;
}

static int read_section(struct recording *recording, const struct block *block, struct error *err)
{
	unsigned int version = reader_number(recording, block->fields + 4, 2);

	if (version != 1)
		return error_set(err, -EBADMSG, "%s: is pcapng version %u; only version 1 is known",
				 recording->name, version);
	recording->interface_count = 0;
	return 0;
}

static int read_options(struct recording *recording, const struct block *block,
			struct pcapng_interface *interface, struct error *err)
{
	while (body_left(recording, block)) {
		const uint8_t *at = input_take(recording->input, 4);
		size_t code, size, padded;

		if (!at)
			return reader_stopped(recording, err);
		code = reader_number(recording, at, 2);
		size = reader_number(recording, at + 2, 2);
		padded = (size + 3) / 4 * 4;
		if (code == OPTION_END)
			break;
		if (padded > body_left(recording, block))
			return reader_damaged(recording, err, "an option is longer than its block");
		at = input_take(recording->input, padded);
		if (!at)
			return reader_stopped(recording, err);
		if (code == OPTION_RESOLUTION && size == 1)
			interface->resolution = *at;
		if (code == OPTION_OFFSET && size == 8)
			interface->offset = reader_number(recording, at, 8);
	}
	return 0;
}

static int read_interface(struct recording *recording, const struct block *block, struct error *err)
{
	struct pcapng_interface *interfaces = recording->interfaces;
	size_t count = recording->interface_count;

	if (count == MAX_INTERFACES)
		return reader_damaged(recording, err, "a section has more than %d interfaces",
				      MAX_INTERFACES);
	if (!(count & (count - 1))) {
		interfaces = reallocarray(interfaces, count ? 2 * count : 1, sizeof(*interfaces));
		if (!interfaces)
			return error_system(err, -ENOMEM, "%s", recording->name);
		recording->interfaces = interfaces;
	}
	interfaces[count] = (struct pcapng_interface){
		.link_type = reader_number(recording, block->fields, 2),
		.snap_length = reader_number(recording, block->fields + 4, 4),
		.resolution = RESOLUTION_DEFAULT,
	};
	recording->interface_count++;
	return read_options(recording, block, &interfaces[count], err);
}

static uint64_t stamp_to_time(const struct pcapng_interface *interface, uint64_t stamp)
{
	unsigned __int128 time = (unsigned __int128)stamp * NANOSECONDS;

	if (interface->resolution & RESOLUTION_BINARY)
		time >>= interface->resolution - RESOLUTION_BINARY;
	else
		for (int i = 0; i < interface->resolution && time; i++)
			time /= 10;
	return time + interface->offset * NANOSECONDS;
}

static uint32_t interface_number(const struct recording *recording, const struct block *block)
{
	if (block->type == BLOCK_SIMPLE_PACKET)
		return 0;
	return reader_number(recording, block->fields, block->type == BLOCK_PACKET ? 4 : 2);
}

static int read_packet(struct recording *recording, const struct block *block, struct record *out,
		       struct error *err)
{
	uint32_t number = interface_number(recording, block), captured, length;
	const struct pcapng_interface *interface;
	const uint8_t *fields = block->fields;

	if (number >= recording->interface_count)
		return reader_damaged(recording, err,
				      "a packet names interface %u, which is not described",
				      number);
	interface = &recording->interfaces[number];
	out->link_type = interface->link_type;
	if (block->type == BLOCK_SIMPLE_PACKET) {
		captured = length = reader_number(recording, fields, 4);
		if (interface->snap_length && interface->snap_length < length)
			captured = interface->snap_length;
	} else {
		out->time =
			stamp_to_time(interface, reader_number(recording, fields + 4, 4) << 32 |
							 reader_number(recording, fields + 8, 4));
		captured = reader_number(recording, fields + 12, 4);
		length = reader_number(recording, fields + 16, 4);
	}
	if (captured > body_left(recording, block) || captured > READER_MAX_CAPTURED)
		return reader_damaged(recording, err, "a packet claims %u bytes in a block of %u",
				      captured, block->size);
	if (!reader_take_packet(recording, captured, length, out))
		return reader_stopped(recording, err);
	return 0;
}

static bool is_packet(const struct block *block)
{
	return block->type == BLOCK_PACKET || block->type == BLOCK_SIMPLE_PACKET ||
	       block->type == BLOCK_OLD_PACKET;
}

/* 1 after a whole block, and otherwise as recording_next(). */
static int read_block(struct recording *recording, struct block *block, struct record *out,
		      struct error *err)
{
	int result = open_block(recording, block, err);

	if (result <= 0)
		return result;
	if (block->type == BLOCK_SECTION)
		result = read_section(recording, block, err);
	else if (block->type == BLOCK_INTERFACE)
		result = read_interface(recording, block, err);
	else
		result = is_packet(block) ? read_packet(recording, block, out, err) : 0;
	if (!result)
		result = close_block(recording, block, err);
	return result ? result : 1;
}

int pcapng_read_header(struct recording *recording, struct error *err)
{
	int result = read_block(recording, &(struct block){ 0 }, &(struct record){ 0 }, err);

	return result < 0 ? result : 0;
}

int pcapng_read_record(struct recording *recording, struct record *out, struct error *err)
{
	struct block block = { 0 };
	int result;

	do
		result = read_block(recording, &block, out, err);
	while (result > 0 && !is_packet(&block));
	return result;
}
