/* Runs a frame through the program in the kernel, and reads its verdict from a trace event. */
#include <bpf/bpf.h>
#include <bpf/libbpf.h>
#include <errno.h>
#include <stdlib.h>

#include "dataplane/state.h"
#include "dataplane/tracer.h"

struct verdict_reader {
	struct ring_buffer *events;
	struct lb_trace_event last;
	bool heard;
};

static int keep_event(void *context, void *data, size_t size)
{
	struct verdict_reader *reader = context;

	reader->heard = size >= sizeof(reader->last);
	if (reader->heard)
		reader->last = *(const struct lb_trace_event *)data;
	return 0;
}

void verdict_reader_close(struct verdict_reader *reader)
{
	if (reader)
		ring_buffer__free(reader->events);
	free(reader);
}

static int start_tracing(struct dataplane *dp, struct error *err)
{
	struct lb_header *header = dataplane_header(dp);

	if (!dp->verdicts)
		dp->verdicts = calloc(1, sizeof(*dp->verdicts));
	if (dp->verdicts && !dp->verdicts->events)
		dp->verdicts->events =
			ring_buffer__new(dp->maps.events, keep_event, dp->verdicts, NULL);
	if (!dp->verdicts || !dp->verdicts->events)
		return error_system(err, -errno, "cannot read the program's verdicts");
	dp->verdicts->heard = false;
	header->trace = (struct lb_trace_filter){ .until = UINT64_MAX, .unmatched = true };
	header->tracing = true;
	return 0;
}

static int member_at(const struct live_service *service, uint32_t seat)
{
	if (seat && seat <= service->member_count && service->seat_of[seat - 1] == seat)
		return (int)seat - 1;
	for (size_t i = 0; i < service->member_count; i++)
		if (service->seat_of[i] == seat)
			return (int)i;
	return -1;
}

static int read_verdict(struct dataplane *dp, struct dataplane_verdict *verdict, struct error *err)
{
	const struct lb_trace_event *event = &dp->verdicts->last;

	ring_buffer__consume(dp->verdicts->events);
	if (!dp->verdicts->heard)
		return error_set(err, -EIO, "the program gave no verdict on a frame");
	*verdict = tracer_verdict(event);
	if (event->decision.service) {
		verdict->service = dp->index_of[event->service_id] - 1;
		verdict->backend = member_at(&dp->services[verdict->service], event->decision.seat);
		verdict->owner = member_at(&dp->services[verdict->service], event->decision.owner);
	}
	return 0;
}

int dataplane_run(struct dataplane *dp, struct dataplane_run *run,
		  struct dataplane_verdict *verdict, struct error *err)
{
	LIBBPF_OPTS(bpf_test_run_opts, test, .data_in = run->frame, .data_size_in = run->size,
		    .data_out = run->out,
		    .data_size_out = run->out ? run->size + DATAPLANE_MAX_GROWTH : 0);
	struct xdp_md layout = { .data_end = run->first_buffer };
	int result = verdict ? start_tracing(dp, err) : 0;

	if (result)
		return result;
	if (run->first_buffer) {
		test.ctx_in = &layout;
		test.ctx_size_in = sizeof(layout);
	}
	result = bpf_prog_test_run_opts(dp->program, &test);
	if (verdict)
		dataplane_header(dp)->tracing = false;
	if (result)
		return error_system(err, result, "cannot run a frame of %zu bytes", run->size);
	run->out_size = test.data_size_out;
	run->action = test.retval;
	return verdict ? read_verdict(dp, verdict, err) : 0;
}
