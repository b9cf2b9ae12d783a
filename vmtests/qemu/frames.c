/* Copies any recording that `replay` reads from standard input to standard output, as a classic
 * pcap of Ethernet frames. The argument names it in messages. */
#include <errno.h>
#include <stdio.h>
#include <unistd.h>

#include "replay/pcap_writer.h"
#include "replay/recording.h"

static int copy(struct recording *recording, struct pcap_writer *writer, struct error *err)
{
	struct record record;
	int result;

	while ((result = recording_next(recording, &record, err)) > 0) {
		struct pcap_frame frame = { record.time, record.frame, .size = record.size };

		if (record.kind == RECORD_FRAME && (result = pcap_writer_add(writer, &frame, err)))
			break;
	}
	return result;
}

int main(int argc, char **argv)
{
	const struct input_source source = { .fd = STDIN_FILENO };
	struct recording *recording = NULL;
	struct pcap_writer *writer = NULL;
	struct error err;
	int result = recording_open(argv[argc - 1], &source, &recording, &err);

	if (!result)
		result = pcap_writer_open("-", &writer, &err);
	if (!result)
		result = copy(recording, writer, &err);
	if (result)
		fprintf(stderr, "%s\n", err.text);
	recording_close(recording);
	return pcap_writer_close(writer, &err) || (result && result != -ENODATA);
}
