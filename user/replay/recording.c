/* Tells the formats apart, and holds what their readers have in common. */
#include <errno.h>
#include <inttypes.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>

#include "replay/foreign.h"
#include "replay/link.h"
#include "replay/reader.h"

enum {
	MAGIC_SIZE = 4
};

uint64_t reader_number(const struct recording *recording, const uint8_t *at, size_t size)
{
	uint64_t value = 0;

	for (size_t i = 0; i < size; i++)
		value = value << 8 | at[recording->big_endian ? i : size - 1 - i];
	return value;
}

bool reader_take_packet(struct recording *recording, uint32_t captured, uint32_t length,
			struct record *out)
{
	struct link_packet packet = { .captured = captured,
				      .length = length > captured ? length : captured };

	if (captured > INPUT_MAX_PEEK) {
		out->kind = RECORD_TOO_LONG;
		return input_skip(recording->input, captured);
	}
	packet.bytes = input_take(recording->input, captured);
	if (packet.bytes)
		link_to_ethernet(&packet, recording->frame, out);
	return packet.bytes;
}

int reader_damaged(const struct recording *recording, struct error *err, const char *format, ...)
{
	char cause[256];
	va_list list;

	va_start(list, format);
	vsnprintf(cause, sizeof(cause), format, list);
	va_end(list);
	return error_set(err, -EBADMSG,
			 "%s: damaged at byte %" PRIu64 ", after packet %" PRIu64 ": %s",
			 recording->name, recording->record_offset, recording->count, cause);
}

int reader_stopped(const struct recording *recording, struct error *err)
{
	const struct input *in = recording->input;
	int fault = input_fault(in);

	if (fault == -EBADMSG)
		return reader_damaged(recording, err, "the gzip data does not unpack");
	if (fault && fault != -ENODATA)
		return error_system(err, fault, "%s: cannot read", recording->name);
	if (!fault && !input_available(in) && input_offset(in) == recording->record_offset)
		return 0;
	if (!recording->record_offset)
		return error_set(err, -ENODATA,
				 "%s: is cut short inside its header; record it again",
				 recording->name);
	return error_set(
		err, -ENODATA,
		"%s: is truncated: it ends in the middle of the record after packet %" PRIu64,
		recording->name, recording->count);
}

static int refuse_format(const struct recording *recording, struct error *err)
{
	struct input *in = recording->input;
	const struct foreign_format *format;
	size_t size;

	input_peek(in, FOREIGN_PROBE_SIZE);
	size = input_available(in);
	if (size < MAGIC_SIZE && input_fault(in))
		return reader_stopped(recording, err);
	format = foreign_identify(input_peek(in, size), size);
	return error_set(err, -EINVAL, "%s: is %s, not a pcap or pcapng recording; %s",
			 recording->name, format->name, format->remedy);
}

static int read_header(struct recording *recording, struct error *err)
{
	const uint8_t *magic = input_peek(recording->input, MAGIC_SIZE);

	if (magic && pcap_starts(magic)) {
		recording->next = pcap_read_record;
		return pcap_read_header(recording, err);
	}
	if (magic && pcapng_starts(magic)) {
		recording->next = pcapng_read_record;
		return pcapng_read_header(recording, err);
	}
	return refuse_format(recording, err);
}

int recording_open(const char *name, const struct input_source *source, struct recording **out,
		   struct error *err)
{
	struct recording *recording = calloc(1, sizeof(*recording));
	int result;

	if (recording) {
		recording->name = name;
		recording->input = input_open(source);
	}
	result = recording && recording->input ? read_header(recording, err)
					       : error_system(err, -ENOMEM, "%s", name);
	if (result) {
		recording_close(recording);
		return result;
	}
	*out = recording;
	return 0;
}

void recording_close(struct recording *recording)
{
	if (!recording)
		return;
	free(recording->interfaces);
	input_close(recording->input);
	free(recording);
}

int recording_next(struct recording *recording, struct record *out, struct error *err)
{
	int result;

	*out = (struct record){ .time = recording->time };
	result = recording->next(recording, out, err);
	if (result > 0) {
		recording->count++;
		recording->time = out->time;
	}
	return result;
}

uint64_t recording_consumed(const struct recording *recording)
{
	return input_consumed(recording->input);
}
