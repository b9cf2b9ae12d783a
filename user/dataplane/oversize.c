/* Takes the packets that the program leaves to be sent in pieces: see include/pieces.h. */
#include <bpf/libbpf.h>
#include <errno.h>
#include <stdlib.h>
#include <sys/random.h>

#include "dataplane/feature.h"
#include "dataplane/split.h"

enum {
	RING_BYTES = 1 << 20
};

/* For so long after a daemon was killed, packets may be handed over that nobody sends. */
#define LEASE 2000000000ULL

struct reader {
	struct dataplane *dp;
	struct ring_buffer *ring;
	uint32_t next_id; /* for IPv6 fragments */
	size_t taken, most;
	piece_sender *send;
	void *context;
};

static int on_packet(void *context, void *data, size_t size)
{
	const struct lb_oversize *note = data;
	struct reader *reader = context;

	if (!reader->send)
		return 0;
	if (size < sizeof(*note) + note->size ||
	    !split_frame(note, (const uint8_t *)(note + 1), reader->next_id++, reader->send,
			 reader->context))
		dataplane_count_failed_sends(reader->dp, 1);
	return ++reader->taken < reader->most ? 0 : -EAGAIN;
}

static bool is_used(const struct dataplane *dp, const struct config *config)
{
	(void)config;
	return dp->sends_pieces;
}

static struct map_shape ring_shape(const struct dataplane *dp, const struct config *config)
{
	(void)dp, (void)config;
	return (struct map_shape){ .entries = RING_BYTES };
}

static void set_lease(struct dataplane *dp, uint64_t until)
{
	dataplane_header(dp)->words[LB_FEATURE_PIECES][LB_PIECES_UNTIL] = until;
}

static bool renew_lease(struct dataplane *dp)
{
	if (dp->feature_state[LB_FEATURE_PIECES])
		set_lease(dp, dp->manual_clock ? UINT64_MAX : dataplane_now(dp) + LEASE);
	return false;
}

/* Without a reader there is no lease, and the packets are counted drops. */
static struct reader *open_reader(struct dataplane *dp)
{
	struct reader *reader = calloc(1, sizeof(*reader));

	if (!reader)
		return NULL;
	reader->dp = dp;
	reader->ring = ring_buffer__new(dp->maps.features[LB_FEATURE_PIECES].now[0].fd, on_packet,
					reader, NULL);
	if (!reader->ring) {
		free(reader);
		return NULL;
	}
	/* A replay is to give the same frames each time. */
	if (!dp->manual_clock && getrandom(&reader->next_id, sizeof(reader->next_id), 0) < 0)
		reader->next_id = dataplane_now(dp);
	ring_buffer__consume(reader->ring); /* what an earlier daemon has left */
	return reader;
}

static void start_reading(struct dataplane *dp, const struct dataplane_desired *desired)
{
	(void)desired;
	if (dp->sends_pieces && !dp->feature_state[LB_FEATURE_PIECES])
		dp->feature_state[LB_FEATURE_PIECES] = open_reader(dp);
	renew_lease(dp);
}

static void stop_reading(struct dataplane *dp)
{
	struct reader *reader = dp->feature_state[LB_FEATURE_PIECES];

	if (!reader)
		return;
	set_lease(dp, 0);
	ring_buffer__free(reader->ring);
	free(reader);
}

int dataplane_pieces_fd(const struct dataplane *dp)
{
	const struct reader *reader = dp->feature_state[LB_FEATURE_PIECES];

	return reader ? ring_buffer__epoll_fd(reader->ring) : -1;
}

size_t dataplane_take_pieces(struct dataplane *dp, size_t most, piece_sender *send, void *context)
{
	struct reader *reader = dp->feature_state[LB_FEATURE_PIECES];

	if (!reader)
		return 0;
	reader->taken = 0;
	reader->most = most;
	reader->send = send;
	reader->context = context;
	ring_buffer__consume(reader->ring);
	return reader->taken;
}

const struct feature pieces_feature = {
	.used = is_used,
	.maps = { { .name = "oversize", .type = BPF_MAP_TYPE_RINGBUF, .shape = ring_shape } },
	.applied = start_reading,
	.tick = renew_lease,
	.close = stop_reading,
};
