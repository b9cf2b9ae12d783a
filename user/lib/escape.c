#include "lib/escape.h"

#include <stdint.h>
#include <string.h>

#define REPLACEMENT "\xef\xbf\xbd"
#define ELLIPSIS "\xe2\x80\xa6"

enum {
	MALFORMED = 0x110000
};

/* Reads one character and returns its length. A malformed one is a single byte. */
static size_t decode(const char *text, size_t size, uint32_t *out)
{
	static const uint32_t least[] = { 0, 0, 0x80, 0x800, 0x10000 };
	uint8_t lead = *text;
	size_t length = lead >= 0xf0 ? 4 : lead >= 0xe0 ? 3 : 2;
	uint32_t code = lead & 0x7f >> length;

	*out = lead < 0x80 ? lead : MALFORMED;
	if (lead < 0xc0 || lead > 0xf4 || length > size)
		return 1;
	for (size_t i = 1; i < length; i++) {
		if ((text[i] & 0xc0) != 0x80)
			return 1;
		code = code << 6 | (text[i] & 0x3f);
	}
	if (code < least[length] || code >= MALFORMED || (code >= 0xd800 && code <= 0xdfff))
		return 1;
	*out = code;
	return length;
}

bool escape_is_utf8(const char *text, size_t size)
{
	uint32_t code = 0;

	for (size_t at = 0; at < size && code != MALFORMED;)
		at += text[at] & 0x80 ? decode(text + at, size - at, &code) : 1;
	return code != MALFORMED;
}

void escape_json(FILE *out, const char *text, size_t size)
{
	size_t written = 0;

	putc_unlocked('"', out);
	for (size_t at = 0, length; at < size; at += length) {
		uint32_t code;

		length = decode(text + at, size - at, &code);
		if (code >= ' ' && code != '"' && code != '\\' && code != MALFORMED)
			continue;
		fwrite_unlocked(text + written, 1, at - written, out);
		fprintf(out, "\\u%04x", code == MALFORMED ? 0xfffd : code);
		written = at + length;
	}
	fwrite_unlocked(text + written, 1, size - written, out);
	putc_unlocked('"', out);
}

size_t escape_characters(const char *text)
{
	size_t size = strlen(text), count = 0;
	uint32_t code;

	for (size_t at = 0; at < size; count++)
		at += decode(text + at, size - at, &code);
	return count;
}

static void write_xml_character(FILE *out, uint32_t code, const char *bytes, size_t length)
{
	if (code < ' ' || code == 0xfffe || code == 0xffff || code == MALFORMED)
		fputs(REPLACEMENT, out);
	else if (code < 0x80 && strchr("<>&\"'", code))
		fprintf(out, "&#%u;", code);
	else
		fwrite(bytes, 1, length, out);
}

size_t escape_xml(FILE *out, const char *text, size_t most)
{
	size_t size = strlen(text), count = escape_characters(text);
	bool shortened = count > most;

	for (size_t at = 0, n = 0, length; at < size; at += length, n++) {
		uint32_t code;

		length = decode(text + at, size - at, &code);
		if (!shortened || n < most / 2 || n > count - most + most / 2)
			write_xml_character(out, code, text + at, length);
		else if (n == most / 2)
			fputs(ELLIPSIS, out);
	}
	return shortened ? most : count;
}
