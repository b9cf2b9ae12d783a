/* What the readers of the two file formats share; private to the recording module. */
#pragma once

#include "replay/recording.h"

enum {
	NANOSECONDS = 1000000000,
	/* No capture tool writes a longer packet: a larger length is damage. */
	READER_MAX_CAPTURED = 1 << 24,
};

struct pcap_file {
	uint16_t link_type;
	uint32_t tick;      /* nanoseconds in a unit of a stamp's fraction */
	size_t header_size; /* of a record */
};

struct pcapng_interface {
	uint16_t link_type;
	uint8_t resolution; /* the option if_tsresol */
	uint32_t snap_length;
	uint64_t offset; /* seconds, in two's complement */
};

struct recording {
	const char *name;
	struct input *input;
	int (*next)(struct recording *recording, struct record *out, struct error *err);
	bool big_endian;
	uint64_t count, time;
	uint64_t record_offset; /* where the record or block being read starts */
	struct pcap_file pcap;
	struct pcapng_interface *interfaces; /* of the current section */
	size_t interface_count;
	uint8_t frame[RECORDING_MAX_FRAME];
};

/* A number of `size` bytes, in the file's byte order. */
uint64_t reader_number(const struct recording *recording, const uint8_t *at, size_t size);

/* Takes a packet's `captured` bytes, and fills in `out`, whose link type is set. */
bool reader_take_packet(struct recording *recording, uint32_t captured, uint32_t length,
			struct record *out);

/* Both say what went wrong and where. reader_stopped() follows a failed call on the input, and
 * returns zero if that was the clean end of the recording. */
int reader_stopped(const struct recording *recording, struct error *err);
int reader_damaged(const struct recording *recording, struct error *err, const char *format, ...)
	__attribute__((format(printf, 3, 4)));

/* Each format knows its first four bytes, reads its header, and then records as recording_next().
 * The openers return zero or a negative errno. */
bool pcap_starts(const uint8_t *magic);
int pcap_read_header(struct recording *recording, struct error *err);
int pcap_read_record(struct recording *recording, struct record *out, struct error *err);

bool pcapng_starts(const uint8_t *magic);
int pcapng_read_header(struct recording *recording, struct error *err);
int pcapng_read_record(struct recording *recording, struct record *out, struct error *err);
