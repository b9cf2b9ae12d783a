#include "replay/pcap_writer.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

struct pcap_writer {
	const char *path;
	FILE *file;
};

/* In the host's byte order, which the magic number announces. */
static const struct {
	uint32_t magic;
	uint16_t major, minor;
	uint32_t unused[2], snap_length, link_type;
} file_header = { 0xa1b2c3d4, 2, 4, { 0 }, 262144, 1 };

static int cannot_write(const char *path, struct error *err)
{
	return error_system(err, errno ? -errno : -EIO, "%s: cannot write", path);
}

int pcap_writer_open(const char *path, struct pcap_writer **out, struct error *err)
{
	struct pcap_writer *writer = malloc(sizeof(*writer));

	if (!writer)
		return cannot_write(path, err);
	*writer = (struct pcap_writer){ path, strcmp(path, "-") ? fopen(path, "we") : stdout };
	if (!writer->file) {
		int result = cannot_write(path, err);

		free(writer);
		return result;
	}
	/* This only fills the buffer; a failure shows when that is written. */
	fwrite(&file_header, sizeof(file_header), 1, writer->file);
	*out = writer;
	return 0;
}

int pcap_writer_add(struct pcap_writer *writer, const struct pcap_frame *frame, struct error *err)
{
	uint32_t header[] = { frame->time / 1000000000, frame->time % 1000000000 / 1000,
			      frame->size,
			      frame->length > frame->size ? frame->length : frame->size };

	fwrite(header, sizeof(header), 1, writer->file);
	fwrite(frame->bytes, 1, frame->size, writer->file);
	return ferror(writer->file) ? cannot_write(writer->path, err) : 0;
}

int pcap_writer_flush(struct pcap_writer *writer, struct error *err)
{
	return fflush(writer->file) || ferror(writer->file) ? cannot_write(writer->path, err) : 0;
}

int pcap_writer_close(struct pcap_writer *writer, struct error *err)
{
	int result;

	if (!writer)
		return 0;
	result = pcap_writer_flush(writer, err);
	if (writer->file != stdout && fclose(writer->file) && !result)
		result = cannot_write(writer->path, err);
	free(writer);
	return result;
}
