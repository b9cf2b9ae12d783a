/* Builds pcap and pcapng files in memory, in either byte order, sharing no code with the reader. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

enum {
	CAPTURE_MAX_SIZE = 1 << 20
};

struct capture {
	bool big_endian; /* of what is appended next */
	size_t size;
	uint8_t bytes[CAPTURE_MAX_SIZE];
};

struct capture_packet {
	const void *bytes;
	size_t size;
	size_t length;  /* on the wire; by default `size` */
	uint64_t stamp; /* pcap: seconds in the upper half, and the fraction in the lower */
	uint32_t interface;
};

struct capture_interface {
	uint16_t link_type;
	uint32_t snap_length;
	uint8_t resolution; /* 0: no such option */
	int64_t offset;     /* likewise */
};

void capture_put(struct capture *capture, size_t size, uint64_t number);
void capture_put_bytes(struct capture *capture, const void *bytes, size_t size);

void capture_pcap_header(struct capture *capture, uint32_t magic, uint32_t link_type);
void capture_pcap_packet(struct capture *capture, const struct capture_packet *packet);

/* A pcapng block is what is put between these two; the second takes what the first returned. */
size_t capture_open_block(struct capture *capture, uint32_t type);
void capture_close_block(struct capture *capture, size_t start);

void capture_section(struct capture *capture);
void capture_interface(struct capture *capture, const struct capture_interface *interface);
void capture_enhanced_packet(struct capture *capture, const struct capture_packet *packet);

/* Appends the bytes as one gzip member. */
void capture_put_gzip(struct capture *capture, const void *bytes, size_t size);
