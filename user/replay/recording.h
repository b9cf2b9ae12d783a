/* Reads pcap and pcapng, plain or gzip, as a stream of Ethernet frames. Memory does not grow with
 * the recording. libpcap is not used because it refuses a file with several link types. */
#pragma once

#include "lib/error.h"
#include "replay/input.h"

enum {
	RECORDING_MAX_FRAME = 66000
};

enum record_kind {
	RECORD_FRAME,
	RECORD_UNKNOWN_LINK,
	RECORD_NOT_IP, /* on a link that has no EtherType to name it by */
	RECORD_TOO_SHORT,
	RECORD_TOO_LONG,
	RECORD_KIND_COUNT,
};

struct record {
	enum record_kind kind;
	uint16_t link_type;
	uint64_t time;        /* nanoseconds since 1970; without a stamp, the previous record's */
	const uint8_t *frame; /* of a RECORD_FRAME; valid until the next call */
	size_t size;
	bool padded; /* a snap length cut it, and zeroes stand for the rest */
};

struct recording;

/* Borrows `name`, for messages, and the source. Another format is refused by its name. */
int recording_open(const char *name, const struct input_source *source, struct recording **out,
		   struct error *err);
void recording_close(struct recording *recording);

/* 1 with a record and 0 at the end. -ENODATA if the recording stops inside a record, -EBADMSG if it
 * is damaged, or the error of read(); do not call it again after those. */
int recording_next(struct recording *recording, struct record *out, struct error *err);

/* Bytes read from the source so far. */
uint64_t recording_consumed(const struct recording *recording);
