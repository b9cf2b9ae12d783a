#include "lib/text.h"

#include <errno.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>

enum {
	UNREADABLE = 0xfffd,
	BYTE_ORDER_MARK = 0xfeff,
	END_OF_DOS_FILE = 0x1a,
};

/* Decoded here, since iconv needs loadable modules and cannot step over a bad byte by itself. */
struct decoder {
	const uint8_t *at, *end;
	size_t width; /* of a code unit: 1, 2 or 4 bytes */
	bool big_endian;
};

/* Without a mark, the zero bytes of the first character, which is ASCII, tell the encoding. */
static struct decoder detect(const uint8_t *b, size_t size)
{
	struct decoder decoder = { b, b + size, 1, false };

	if (size >= 4 && !b[0] && !b[1])
		return (struct decoder){ b, b + size, 4, true };
	if (size >= 4 && !b[2] && !b[3])
		decoder.width = 4;
	else if (size >= 2 && (!b[0] || (b[0] == 0xfe && b[1] == 0xff)))
		return (struct decoder){ b, b + size, 2, true };
	else if (size >= 2 && (!b[1] || (b[0] == 0xff && b[1] == 0xfe)))
		decoder.width = 2;
	return decoder;
}

static uint32_t next_unit(struct decoder *d)
{
	uint32_t unit = 0;

	if ((size_t)(d->end - d->at) < d->width) {
		d->at = d->end;
		return UNREADABLE;
	}
	for (size_t i = 0; i < d->width; i++)
		unit = unit << 8 | d->at[d->big_endian ? i : d->width - 1 - i];
	d->at += d->width;
	return unit;
}

static uint32_t next_utf8(struct decoder *d)
{
	static const uint32_t least[] = { 0, 0x80, 0x800, 0x10000 };
	uint32_t code = *d->at++;
	size_t more = (code >= 0xc0) + (code >= 0xe0) + (code >= 0xf0);

	if (code < 0x80)
		return code;
	if (!more || code >= 0xf8 || (size_t)(d->end - d->at) < more)
		return UNREADABLE;
	code &= 0x3f >> more;
	for (size_t i = 0; i < more; i++) {
		if ((d->at[i] & 0xc0) != 0x80)
			return UNREADABLE;
		code = code << 6 | (d->at[i] & 0x3f);
	}
	d->at += more;
	return code < least[more] ? UNREADABLE : code;
}

static uint32_t next_character(struct decoder *d)
{
	uint32_t code = d->width == 1 ? next_utf8(d) : next_unit(d);

	if (d->width == 2 && (code & 0xfc00) == 0xd800) {
		struct decoder ahead = *d;
		uint32_t low = next_unit(&ahead);

		if ((low & 0xfc00) == 0xdc00) {
			*d = ahead;
			return 0x10000 + ((code & 0x3ff) << 10 | (low & 0x3ff));
		}
	}
	return code;
}

/* U+0085, U+2028 and U+2029 are left out because YAML would end a comment at them. */
static bool is_printable(uint32_t code)
{
	if (code < 0xa0)
		return (code >= ' ' && code < 0x7f) || code == '\t' || code == '\n';
	return code != 0x2028 && code != 0x2029 && (code < 0xd800 || code > 0xdfff) &&
	       code != 0xfffe && code != 0xffff && code <= 0x10ffff;
}

static char *put_utf8(char *to, uint32_t code)
{
	int more = (code >= 0x80) + (code >= 0x800) + (code >= 0x10000);

	*to++ = more ? (0xff80 >> more) | code >> 6 * more : code;
	while (more--)
		*to++ = 0x80 | (code >> 6 * more & 0x3f);
	return to;
}

/* Nearly all of a file is printable ASCII, which needs no decoding. */
static char *copy_ascii(struct decoder *d, char *to)
{
	const uint8_t *at = d->at, *end = d->width == 1 ? d->end : at;

	while (at < end && *at >= ' ' && *at < 0x7f)
		*to++ = *at++;
	d->at = at;
	return to;
}

/* Returns 0, or the line of a NUL character. */
static size_t transcode(struct decoder *decoder, char *to)
{
	uint32_t previous = 0;
	size_t line = 1;

	while (decoder->at < decoder->end) {
		uint32_t code = next_character(decoder);
		bool ends_crlf = previous == '\r' && code == '\n';

		if (!code)
			return line;
		previous = code;
		if (ends_crlf || code == BYTE_ORDER_MARK ||
		    (code == END_OF_DOS_FILE && decoder->at == decoder->end))
			continue;
		if (code == '\r')
			code = '\n';
		line += code == '\n';
		to = put_utf8(to, is_printable(code) ? code : UNREADABLE);
		if (previous != '\r')
			to = copy_ascii(decoder, to);
	}
	*to = '\0';
	return 0;
}

static int decode(const char *name, const void *bytes, size_t size, size_t most, char **out,
		  struct error *err)
{
	struct decoder decoder = detect(size ? bytes : "", size);
	size_t bad_line;
	char *text;

	if (size > most)
		return error_set(err, -EFBIG,
				 "%s:1:1: the file is larger than the limit of %zu MiB", name,
				 most >> 20);
	text = malloc(size * strlen(TEXT_UNREADABLE) + 1);
	if (!text)
		return error_system(err, -ENOMEM, "%s", name);
	bad_line = transcode(&decoder, text);
	if (bad_line) {
		free(text);
		return error_set(err, -EINVAL,
				 "%s:%zu:1: the line holds a NUL byte: the file is not text, or is "
				 "damaged; save it as plain UTF-8 text",
				 name, bad_line);
	}
	*out = text;
	return 0;
}

int text_decode(const char *name, const void *bytes, size_t size, char **out, struct error *err)
{
	return decode(name, bytes, size, TEXT_MAX_SIZE, out, err);
}

/* Stops just past the limit, so that an endless file is refused too. */
static int read_bounded(FILE *file, size_t most, char **bytes, size_t *size)
{
	for (size_t room = most >> 10; *size <= most && !feof(file); room *= 2) {
		char *grown = realloc(*bytes, room + 1);

		if (!grown)
			return -ENOMEM;
		*bytes = grown;
		*size += fread(grown + *size, 1, room + 1 - *size, file);
		if (ferror(file))
			return -errno;
	}
	return 0;
}

/* Closes `file`, which is NULL, with errno set, if it could not be opened. */
static int load(const char *path, FILE *file, size_t most, char **out, struct error *err)
{
	char *bytes = NULL;
	size_t size = 0;
	int code = file ? read_bounded(file, most, &bytes, &size) : -errno;

	if (file && file != stdin)
		fclose(file);
	code = code ? error_system(err, code, "%s: cannot read the file", path)
		    : decode(path, bytes, size, most, out, err);
	free(bytes);
	return code;
}

int text_load(const char *path, char **out, struct error *err)
{
	return load(path, strcmp(path, "-") ? fopen(path, "re") : stdin, TEXT_MAX_SIZE, out, err);
}

int text_load_regular(const char *path, size_t most, char **out, struct error *err)
{
	struct stat status;

	if (!stat(path, &status) && !S_ISREG(status.st_mode))
		return error_set(err, -EINVAL, "%s: cannot read the file: it is not a regular file",
				 path);
	return load(path, fopen(path, "re"), most, out, err);
}

static bool is_invisible(uint32_t code)
{
	return code < ' ' || (code >= 0x7f && code <= 0xa0) || code == 0xad ||
	       (code >= 0x2000 && code <= 0x200f) || (code >= 0x2028 && code <= 0x202f) ||
	       (code >= 0x205f && code <= 0x206f) || code == 0x3000 || code == BYTE_ORDER_MARK;
}

const char *text_quote(const char *text, char quoted[TEXT_QUOTE_SIZE])
{
	const char *limit = quoted + TEXT_QUOTE_SIZE - sizeof("\\u0000...\"");
	const uint8_t *bytes = (const uint8_t *)text;
	struct decoder decoder = { bytes, bytes + strnlen(text, 4 * TEXT_QUOTE_SIZE), 1, false };
	char *to = quoted;

	*to++ = '"';
	while (*decoder.at && to < limit) {
		uint32_t code = next_utf8(&decoder);

		if (code == '\t' || code == '\n')
			to = stpcpy(to, code == '\t' ? "\\t" : "\\n");
		else if (is_invisible(code))
			to += sprintf(to, "\\u%04x", code);
		else
			to = put_utf8(to, is_printable(code) ? code : UNREADABLE);
	}
	stpcpy(to, *decoder.at ? "...\"" : "\"");
	return quoted;
}
