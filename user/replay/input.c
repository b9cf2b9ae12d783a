/* Bytes go from the source to `buffer`, by way of `packed` and zlib if the first two are gzip's. A
 * read takes what is there and no more is waited for than was asked, so a live pipe flows. */
#include "replay/input.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>
#include <zlib.h>

enum {
	GZIP_FIRST = 0x1f,
	GZIP_SECOND = 0x8b,
	GZIP_WINDOW = 16 + MAX_WBITS,
};

struct input {
	struct input_source source;
	uint64_t consumed, offset;
	bool stopped, gzip, between_members;
	int fault;
	z_stream zlib;
	size_t start, end;
	uint8_t packed[INPUT_MAX_PEEK];
	uint8_t buffer[INPUT_MAX_PEEK];
};

static void stop(struct input *in, int fault)
{
	if (!in->stopped)
		in->fault = fault;
	in->stopped = true;
}

static size_t read_source(struct input *in, uint8_t *to, size_t room, int fault_at_end)
{
	ssize_t size;

	if (in->source.bytes) {
		size_t left = in->source.size - in->consumed;

		size = left < room ? left : room;
		memcpy(to, (const uint8_t *)in->source.bytes + in->consumed, size);
	} else {
		size = read(in->source.fd, to, room);
	}
	if (size <= 0) {
		stop(in, size ? -errno : fault_at_end);
		return 0;
	}
	in->consumed += size;
	return size;
}

/* As in gzip itself, members may follow each other, and other bytes after a member are ignored. */
static size_t unpack(struct input *in, uint8_t *to, size_t room)
{
	z_stream *zlib = &in->zlib;
	int result;

	if (in->between_members && zlib->avail_in) {
		if (*zlib->next_in != GZIP_FIRST) {
			stop(in, 0);
			return 0;
		}
		inflateReset(zlib);
		in->between_members = false;
	}
	zlib->next_out = to;
	zlib->avail_out = room;
	result = inflate(zlib, Z_NO_FLUSH);
	if (result == Z_STREAM_END)
		in->between_members = true;
	else if (result != Z_OK && result != Z_BUF_ERROR)
		stop(in, result == Z_MEM_ERROR ? -ENOMEM : -EBADMSG);
	if (zlib->avail_out == room && !zlib->avail_in && !in->stopped) {
		zlib->next_in = in->packed;
		zlib->avail_in = read_source(in, in->packed, sizeof(in->packed),
					     in->between_members ? 0 : -ENODATA);
	}
	return room - zlib->avail_out;
}

const uint8_t *input_peek(struct input *in, size_t size)
{
	if (input_available(in) < size) {
		memmove(in->buffer, in->buffer + in->start, input_available(in));
		in->end -= in->start;
		in->start = 0;
	}
	while (input_available(in) < size) {
		uint8_t *to = in->buffer + in->end;
		size_t room = sizeof(in->buffer) - in->end;

		if (in->stopped || !room)
			return NULL;
		in->end += in->gzip ? unpack(in, to, room) : read_source(in, to, room, 0);
	}
	return in->buffer + in->start;
}

const uint8_t *input_take(struct input *in, size_t size)
{
	const uint8_t *bytes = input_peek(in, size);

	if (bytes) {
		in->start += size;
		in->offset += size;
	}
	return bytes;
}

bool input_skip(struct input *in, uint64_t size)
{
	for (; size > INPUT_MAX_PEEK; size -= INPUT_MAX_PEEK)
		if (!input_take(in, INPUT_MAX_PEEK))
			return false;
	return input_take(in, size);
}

static void start_gzip(struct input *in)
{
	memcpy(in->packed, in->buffer, in->end);
	in->zlib.next_in = in->packed;
	in->zlib.avail_in = in->end;
	in->end = 0;
	in->gzip = inflateInit2(&in->zlib, GZIP_WINDOW) == Z_OK;
	if (!in->gzip)
		stop(in, -ENOMEM);
}

struct input *input_open(const struct input_source *source)
{
	struct input *in = malloc(sizeof(*in));
	const uint8_t *magic;

	if (!in)
		return NULL;
	memset(in, 0, offsetof(struct input, packed));
	in->source = *source;
	magic = input_peek(in, 2);
	if (magic && magic[0] == GZIP_FIRST && magic[1] == GZIP_SECOND)
		start_gzip(in);
	return in;
}

void input_close(struct input *in)
{
	if (in && in->gzip)
		inflateEnd(&in->zlib);
	free(in);
}

size_t input_available(const struct input *in)
{
	return in->end - in->start;
}

int input_fault(const struct input *in)
{
	return in->fault;
}

uint64_t input_offset(const struct input *in)
{
	return in->offset;
}

uint64_t input_consumed(const struct input *in)
{
	return in->consumed;
}
