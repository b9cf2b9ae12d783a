/* A stream of bytes from a descriptor or from memory, unpacked on the way if it is gzip. It never
 * seeks, and holds two buffers whatever the stream's size. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

enum {
	INPUT_MAX_PEEK = 1 << 17
};

struct input_source {
	int fd; /* borrowed; unused when `bytes` is set */
	const void *bytes;
	size_t size;
};

struct input;

/* NULL without memory. */
struct input *input_open(const struct input_source *source);
void input_close(struct input *in);

/* The next `size` bytes, valid until the next call; NULL if the stream stops before. */
const uint8_t *input_peek(struct input *in, size_t size);
/* The same, and moves past them. */
const uint8_t *input_take(struct input *in, size_t size);
bool input_skip(struct input *in, uint64_t size);

/* How many bytes a peek that failed could have had. */
size_t input_available(const struct input *in);
/* Why the stream stopped: 0 at its end, -ENODATA inside gzip data, -EBADMSG at damaged gzip data,
 * or the error of read(). */
int input_fault(const struct input *in);

/* Bytes taken, after unpacking; and bytes read from the source. */
uint64_t input_offset(const struct input *in);
uint64_t input_consumed(const struct input *in);
