#include "plan/keys/key_file.h"

#include <ctype.h>
#include <errno.h>
#include <fcntl.h>
#include <iconv.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "lib/escape.h"

enum {
	CHUNK = 65536
};

struct reader {
	const char *name;
	int fd;
	bool ended, converting;
	iconv_t converter;
	key_visitor *visit;
	void *context;
	struct error *err;

	size_t line, raw_size, text_size;
	bool after_return, warned_of_blanks, warned_of_encoding;
	char raw[CHUNK];
	char text[KEY_MAX_SIZE + 2 * CHUNK]; /* an unfinished line, and a chunk once converted */
};

static int read_more(struct reader *reader)
{
	ssize_t got;

	if (fflush(stdout) || ferror(stdout))
		return error_system(reader->err, -errno, "cannot write to standard output");
	got = TEMP_FAILURE_RETRY(
		read(reader->fd, reader->raw + reader->raw_size, CHUNK - reader->raw_size));
	if (got < 0)
		return error_system(reader->err, -errno, "%s: cannot read keys", reader->name);
	reader->raw_size += got;
	reader->ended = !got;
	return 0;
}

static void drop_raw(struct reader *reader, size_t size)
{
	reader->raw_size -= size;
	memmove(reader->raw, reader->raw + size, reader->raw_size);
}

static bool take_mark(struct reader *reader, const char *mark)
{
	if (reader->raw_size < strlen(mark) || memcmp(reader->raw, mark, strlen(mark)))
		return false;
	drop_raw(reader, strlen(mark));
	return true;
}

static int read_byte_order_mark(struct reader *reader)
{
	const char *encoding;
	int status;

	do
		status = read_more(reader);
	while (!status && !reader->ended && reader->raw_size < 3 && reader->raw[0] & 0x80);
	if (status || take_mark(reader, "\xef\xbb\xbf"))
		return status;
	if (take_mark(reader, "\xff\xfe"))
		encoding = "UTF-16LE";
	else if (take_mark(reader, "\xfe\xff"))
		encoding = "UTF-16BE";
	else
		return 0;
	reader->converter = iconv_open("UTF-8", encoding);
	reader->converting = reader->converter != (iconv_t)-1;
	if (!reader->converting)
		return error_system(reader->err, -errno, "%s: cannot read %s", reader->name,
				    encoding);
	return 0;
}

static int raw_to_text(struct reader *reader)
{
	char *in = reader->raw, *out = reader->text + reader->text_size;
	size_t left = reader->raw_size, room = sizeof(reader->text) - reader->text_size;

	if (!reader->converting) {
		out = mempcpy(out, in, left);
		left = 0;
	} else if (iconv(reader->converter, &in, &left, &out, &room) == (size_t)-1 &&
		   (errno != EINVAL || reader->ended)) {
		return error_set(reader->err, -EILSEQ, "%s: broken UTF-16; save the file as UTF-8",
				 reader->name);
	}
	drop_raw(reader, reader->raw_size - left);
	reader->text_size = out - reader->text;
	return 0;
}

static int refuse_line(const struct reader *reader, bool binary)
{
	if (binary)
		return error_set(reader->err, -EILSEQ,
				 "%s:%zu: a zero byte, so this is not text; give one key a line, "
				 "uncompressed, in UTF-8",
				 reader->name, reader->line);
	return error_set(reader->err, -E2BIG,
			 "%s:%zu: the key is longer than %d bytes; give one key a line",
			 reader->name, reader->line, KEY_MAX_SIZE);
}

static void warn(const struct reader *reader, bool *warned, const char *text)
{
	fprintf(stderr, "%s:%zu: warning: %s\n", reader->name, reader->line, text);
	*warned = true;
}

/* Any bytes are a key, but these are more often an editor's doing. Each is pointed out once. */
static void visit_key(struct reader *reader, const char *key, size_t size)
{
	if (!reader->warned_of_blanks &&
	    (isblank((uint8_t)*key) || isblank((uint8_t)key[size - 1])))
		warn(reader, &reader->warned_of_blanks,
		     "blanks at either end of a line count as part of the key");
	if (!reader->warned_of_encoding && !escape_is_utf8(key, size))
		warn(reader, &reader->warned_of_encoding,
		     "not UTF-8; such keys are hashed as the bytes they are");
	reader->visit(reader->context, key, size);
}

/* Leaves an unfinished line at the start of the text. */
static int visit_lines(struct reader *reader)
{
	char *start = reader->text, *end = start + reader->text_size;

	for (*end = '\0'; start < end;) {
		size_t size = strcspn(start, "\r\n");
		bool unfinished = start + size == end, binary = !unfinished && !start[size];

		if (binary || size > KEY_MAX_SIZE)
			return refuse_line(reader, binary);
		if (unfinished && !reader->ended)
			break;
		if (size)
			visit_key(reader, start, size);
		reader->line += size || *start == '\r' || !reader->after_return;
		reader->after_return = start[size] == '\r';
		start += size + !unfinished;
	}
	reader->text_size = end - start;
	memmove(reader->text, start, reader->text_size);
	return 0;
}

static int read_keys(struct reader *reader)
{
	int status = read_byte_order_mark(reader);

	while (!status) {
		status = raw_to_text(reader);
		if (!status)
			status = visit_lines(reader);
		if (status || reader->ended)
			break;
		status = read_more(reader);
	}
	if (reader->converting)
		iconv_close(reader->converter);
	return status;
}

int key_file_read(const char *path, key_visitor *visit, void *context, struct error *err)
{
	struct reader *reader = calloc(1, sizeof(*reader));
	bool standard = !strcmp(path, "-");
	int status;

	if (!reader)
		return error_set(err, -ENOMEM, "out of memory");
	reader->name = standard ? "standard input" : path;
	reader->visit = visit;
	reader->context = context;
	reader->err = err;
	reader->line = 1;
	reader->fd = standard ? STDIN_FILENO : open(path, O_RDONLY | O_CLOEXEC);
	status = reader->fd < 0 ? error_system(err, -errno, "%s: cannot read keys", path)
				: read_keys(reader);
	if (reader->fd >= 0 && !standard)
		close(reader->fd);
	free(reader);
	return status;
}
