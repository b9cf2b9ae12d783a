/* `trace`: shows the XDP program's decisions as it makes them. */
#include <poll.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>

#include "cli/commands.h"
#include "cli/trace/describe.h"
#include "lib/clock.h"
#include "replay/pcap_writer.h"

enum {
	USUAL_RATE = 100,
	MOST_RATE = 10000,
	TURN_MS = 20
};

static const struct cli_option client_option = {
	"client", 0, "CLIENT",
	"only this address, prefix or ADDRESS:PORT; IPv6 with a port in brackets"
};
static const struct cli_option service_option = { "service", 0, "NAME", "only this service" };
static const struct cli_option drops_option = { "drops", 0, NULL, "only packets that are dropped" };
static const struct cli_option all_option = { "all", 0, NULL,
					      "also packets that are passed to this host" };
static const struct cli_option rate_option = { "rate", 0, "N",
					       "at most N packets a second on each CPU (100)" };
static const struct cli_option count_option = { "count", 'n', "N", "end after N packets" };
static const struct cli_option duration_option = { "duration", 'd', "SECONDS",
						   "end after this long" };
static const struct cli_option write_option = {
	"write", 'w', "FILE", "also write a pcap; - is standard output, in place of the lines"
};

struct trace {
	struct tracer_options options;
	uint64_t most, seconds; /* 0: no limit */
	bool json, quiet;
	struct pcap_writer *pcap;
	uint64_t count;
	int result;
	struct error err;
};

static volatile sig_atomic_t interrupted;

static void on_signal(int number)
{
	(void)number;
	interrupted = true;
}

static uint64_t nanoseconds(clockid_t clock)
{
	struct timespec now;

	clock_gettime(clock, &now);
	return now.tv_sec * 1000000000ULL + now.tv_nsec;
}

static bool is_done(const struct trace *trace)
{
	return trace->result || ferror(stdout) || (trace->most && trace->count == trace->most);
}

static void on_packet(void *context, const struct traced_packet *packet)
{
	uint64_t time = packet->time + nanoseconds(CLOCK_REALTIME) - nanoseconds(CLOCK_MONOTONIC);
	struct trace *trace = context;

	if (is_done(trace))
		return;
	trace->count++;
	if (trace->json)
		cli_print_json(describe_in_json(packet, time));
	else if (!trace->quiet)
		describe_in_text(packet, time);
	if (trace->pcap)
		trace->result = pcap_writer_add(
			trace->pcap,
			&(struct pcap_frame){ time, packet->frame, packet->captured, packet->size },
			&trace->err);
}

static void follow(struct trace *trace, struct tracer *tracer)
{
	int64_t deadline =
		trace->seconds ? clock_now_ms() + (int64_t)trace->seconds * 1000 : INT64_MAX;
	bool last = false;

	while (!last && !is_done(trace)) {
		int result;

		poll(NULL, 0, TURN_MS);
		last = interrupted || clock_now_ms() >= deadline;
		result = tracer_poll(tracer, on_packet, trace, &trace->err);
		trace->result = trace->result ?: result;
		if (trace->pcap && !trace->result)
			trace->result = pcap_writer_flush(trace->pcap, &trace->err);
		fflush(stdout);
	}
}

static int read_client(const struct cli_args *args, struct tracer_options *options)
{
	const char *text = cli_value(args, &client_option);
	struct prefix *client = &options->client;

	if (!text || !address_parse_prefix(text, client))
		return 0;
	if (address_parse_endpoint(text, &client->address, &options->client_port))
		return cli_misuse(
			args, "--client \"%s\" is not an address, a prefix or ADDRESS:PORT", text);
	client->length = 8 * address_size(&client->address);
	return 0;
}

static int read_options(const struct cli_args *args, struct trace *trace)
{
	uint64_t rate = USUAL_RATE;

	trace->options = (struct tracer_options){ .pin_dir = args->pin_dir,
						  .service = cli_value(args, &service_option),
						  .unmatched = cli_has(args, &all_option),
						  .drops_only = cli_has(args, &drops_option) };
	trace->json = cli_has(args, &cli_json_option);
	trace->quiet = !strcmp(cli_value(args, &write_option) ?: "", "-");
	if (trace->json && trace->quiet)
		return cli_misuse(args, "--json and -w - both need standard output");
	if (trace->options.unmatched && (trace->options.service || trace->options.drops_only))
		return cli_misuse(args, "--all excludes --service and --drops");
	if (read_client(args, &trace->options) ||
	    cli_optional_number(args, &rate_option, 1, MOST_RATE, &rate) ||
	    cli_optional_number(args, &count_option, 1, UINT32_MAX, &trace->most) ||
	    cli_optional_number(args, &duration_option, 1, UINT32_MAX, &trace->seconds))
		return EXIT_USAGE;
	trace->options.rate = rate;
	return 0;
}

/* Ending by ourselves frees the tracer for the next command at once. A write to a full pipe is
 * interrupted too. */
static void catch_signals(void)
{
	static const int endings[] = { SIGINT, SIGTERM, SIGHUP, SIGPIPE };

	for (size_t i = 0; i < sizeof(endings) / sizeof(*endings); i++)
		sigaction(endings[i], &(struct sigaction){ .sa_handler = on_signal }, NULL);
}

static int run_trace(const struct cli_args *args)
{
	const char *path = cli_value(args, &write_option);
	struct trace trace = { 0 };
	struct tracer *tracer;
	struct error closing;

	if (read_options(args, &trace))
		return EXIT_USAGE;
	catch_signals();
	if (tracer_open(&trace.options, &tracer, &trace.err))
		return cli_fail("%s", trace.err.text);
	if (path)
		trace.result = pcap_writer_open(path, &trace.pcap, &trace.err);
	if (!trace.result) {
		fprintf(stderr, "Tracing at most %u packets a second on each CPU; Ctrl-C ends.\n",
			trace.options.rate);
		follow(&trace, tracer);
	}
	tracer_close(tracer);
	if (pcap_writer_close(trace.pcap, &closing) && !trace.result)
		return cli_fail("%s", closing.text);
	if (trace.result)
		return cli_fail("%s", trace.err.text);
	/* A reader such as `head` has had enough, which is no failure. */
	if (interrupted)
		clearerr(stdout);
	fprintf(stderr, "%llu packet%s\n", (unsigned long long)trace.count,
		trace.count == 1 ? "" : "s");
	return 0;
}

const struct cli_command command_trace = {
	.name = "trace",
	.summary = "Show live what becomes of each packet, and why",
	.details =
		"Prints a line for each packet: its flow, the verdict, the backend or the reason,\n"
		"the slot, its owner, and whether the flow is tracked. Past --rate, packets are\n"
		"balanced as ever but not shown. The pcap has the first 256 bytes of each frame "
		"as\n"
		"it arrived. It needs no daemon, and one trace runs at a time.",
	.options = (const struct cli_option *const[]){ &client_option, &service_option,
						       &drops_option, &all_option, &rate_option,
						       &count_option, &duration_option,
						       &write_option, &cli_json_option, NULL },
	.run = run_trace,
};
