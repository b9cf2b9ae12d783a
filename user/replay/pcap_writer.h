/* Writes Ethernet frames as a classic pcap file with microsecond stamps, which every tool reads. */
#pragma once

#include <stddef.h>
#include <stdint.h>

#include "lib/error.h"

struct pcap_writer;

struct pcap_frame {
	uint64_t time; /* nanoseconds since 1970 */
	const void *bytes;
	size_t size;
	size_t length; /* on the wire, if that is more than `size` */
};

/* Replaces the file at `path`, which it borrows; "-" is standard output. */
int pcap_writer_open(const char *path, struct pcap_writer **out, struct error *err);
int pcap_writer_add(struct pcap_writer *writer, const struct pcap_frame *frame, struct error *err);
/* For a reader that is waiting on a pipe. */
int pcap_writer_flush(struct pcap_writer *writer, struct error *err);
/* Frees the writer, which may be NULL, whether or not the last bytes could be written. */
int pcap_writer_close(struct pcap_writer *writer, struct error *err);
