#include "support/capture.h"

#include <assert.h>
#include <string.h>
#include <zlib.h>

void capture_put_bytes(struct capture *capture, const void *bytes, size_t size)
{
	assert(size <= CAPTURE_MAX_SIZE - capture->size);
	memcpy(capture->bytes + capture->size, bytes, size);
	capture->size += size;
}

void capture_put(struct capture *capture, size_t size, uint64_t number)
{
	for (size_t i = 0; i < size; i++) {
		uint8_t byte = number >> 8 * (capture->big_endian ? size - 1 - i : i);

		capture_put_bytes(capture, &byte, 1);
	}
}

void capture_pcap_header(struct capture *capture, uint32_t magic, uint32_t link_type)
{
	capture_put(capture, 4, magic);
	capture_put(capture, 2, 2);
	capture_put(capture, 2, 4);
	capture_put(capture, 8, 0);
	capture_put(capture, 4, 65535);
	capture_put(capture, 4, link_type);
}

void capture_pcap_packet(struct capture *capture, const struct capture_packet *packet)
{
	capture_put(capture, 4, packet->stamp >> 32);
	capture_put(capture, 4, packet->stamp);
	capture_put(capture, 4, packet->size);
	capture_put(capture, 4, packet->length ? packet->length : packet->size);
	capture_put_bytes(capture, packet->bytes, packet->size);
}

size_t capture_open_block(struct capture *capture, uint32_t type)
{
	capture_put(capture, 4, type);
	capture_put(capture, 4, 0);
	return capture->size - 8;
}

static void align(struct capture *capture, size_t start)
{
	while ((capture->size - start) % 4)
		capture_put(capture, 1, 0);
}

void capture_close_block(struct capture *capture, size_t start)
{
	align(capture, start);
	capture_put(capture, 4, capture->size + 4 - start);
	memcpy(capture->bytes + start + 4, capture->bytes + capture->size - 4, 4);
}

static void put_option(struct capture *capture, uint16_t code, size_t size, uint64_t value)
{
	size_t start = capture->size;

	capture_put(capture, 2, code);
	capture_put(capture, 2, size);
	capture_put(capture, size, value);
	align(capture, start);
}

static void put_comment(struct capture *capture)
{
	put_option(capture, 1, 3, 0x2a2a2a);
}

void capture_section(struct capture *capture)
{
	size_t start = capture_open_block(capture, 0x0a0d0d0a);

	capture_put(capture, 4, 0x1a2b3c4d);
	capture_put(capture, 2, 1);
	capture_put(capture, 2, 0);
	capture_put(capture, 8, UINT64_MAX);
	put_comment(capture);
	capture_close_block(capture, start);
}

void capture_interface(struct capture *capture, const struct capture_interface *interface)
{
	size_t start = capture_open_block(capture, 1);

	capture_put(capture, 2, interface->link_type);
	capture_put(capture, 2, 0);
	capture_put(capture, 4, interface->snap_length);
	put_comment(capture);
	if (interface->resolution)
		put_option(capture, 9, 1, interface->resolution);
	if (interface->offset)
		put_option(capture, 14, 8, interface->offset);
	put_option(capture, 0, 0, 0);
	capture_close_block(capture, start);
}

void capture_enhanced_packet(struct capture *capture, const struct capture_packet *packet)
{
	size_t start = capture_open_block(capture, 6);

	capture_put(capture, 4, packet->interface);
	capture_pcap_packet(capture, packet);
	align(capture, start);
	put_comment(capture);
	capture_close_block(capture, start);
}

void capture_put_gzip(struct capture *capture, const void *bytes, size_t size)
{
	z_stream zlib = { .next_in = (Bytef *)bytes,
			  .avail_in = size,
			  .next_out = capture->bytes + capture->size,
			  .avail_out = CAPTURE_MAX_SIZE - capture->size };
	int result = deflateInit2(&zlib, 1, Z_DEFLATED, 16 + MAX_WBITS, 8, Z_DEFAULT_STRATEGY);

	if (result == Z_OK)
		result = deflate(&zlib, Z_FINISH);
	assert(result == Z_STREAM_END);
	capture->size += zlib.total_out;
	deflateEnd(&zlib);
}
