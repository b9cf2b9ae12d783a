#include "replay/foreign.h"

#include <ctype.h>
#include <stdbool.h>
#include <string.h>

#define CONVERT "convert it with `editcap -F pcapng IN OUT`"
#define RECORD "record with `tcpdump -w FILE`"
#define PIPE(command) "unpack it on the way: `" command " FILE | ringlb replay -`"
#define MAGIC(offset, text) offset, text, sizeof(text) - 1

static const struct signature {
	size_t offset;
	const char *bytes;
	size_t size;
	struct foreign_format format;
} signatures[] = {
	{ MAGIC(0, "\x28\xb5\x2f\xfd"), { "compressed with zstd", PIPE("zstdcat") } },
	{ MAGIC(0, "\xfd\x37zXZ\0"), { "compressed with xz", PIPE("xzcat") } },
	{ MAGIC(0, "BZh"), { "compressed with bzip2", PIPE("bzcat") } },
	{ MAGIC(0, "\x04\x22\x4d\x18"), { "compressed with lz4", PIPE("lz4cat") } },
	{ MAGIC(0, "PK\3\4"), { "a zip archive", PIPE("unzip -p") } },
	{ MAGIC(257, "ustar"), { "a tar archive", PIPE("tar -xOf") } },
	{ MAGIC(0, "snoop\0\0\0"), { "a Sun snoop capture", CONVERT } },
	{ MAGIC(0, "GMBU"), { "a Microsoft Network Monitor (NetMon) capture", CONVERT } },
	{ MAGIC(0, "version https://git-lfs"), { "a Git LFS pointer", "run `git lfs pull`" } },
	{ MAGIC(0, "\xff\xfe"), { "UTF-16 text, as PowerShell's > makes of any output", RECORD } },
};

static const struct foreign_format empty = { "empty", RECORD };
static const struct foreign_format unknown = { "in an unknown format",
					       "if Wireshark reads it, " CONVERT };
static const struct foreign_format json = { "JSON text, such as a HAR file", RECORD };
static const struct foreign_format text = { "text",
					    RECORD ", or convert a hex dump with text2pcap" };

static bool is_text(const uint8_t *bytes, size_t size)
{
	for (size_t i = 0; i < size; i++)
		if (bytes[i] < ' ' && !isspace(bytes[i]))
			return false;
	return true;
}

const struct foreign_format *foreign_identify(const uint8_t *bytes, size_t size)
{
	if (!size)
		return &empty;
	for (size_t i = 0; i < sizeof(signatures) / sizeof(*signatures); i++) {
		const struct signature *signature = &signatures[i];

		if (size >= signature->offset + signature->size &&
		    !memcmp(bytes + signature->offset, signature->bytes, signature->size))
			return &signature->format;
	}
	if (!is_text(bytes, size))
		return &unknown;
	if (bytes[0] == '{' || bytes[0] == '[')
		return &json;
	return &text;
}
