/* `flows`: who is connected. */
#include <poll.h>
#include <stdio.h>

#include "cli/commands.h"

enum {
	LONGEST_WATCH_MS = 3600 * 1000,
	LISTING_MS = 2000 /* that the recording goes on for, so that it lasts until it is listed */
};

static const struct cli_option client_option = { "client", 0, "PREFIX",
						 "only from this address or network" };
static const struct cli_option backend_option = { "backend", 0, "BACKEND",
						  "only to this ADDRESS or ADDRESS:PORT" };
static const struct cli_option watch_option = { "watch", 0, "TIME",
						"first record every flow that sends for so long" };
static const struct cli_option all_option = { "all", 0, NULL, "also those that have ended" };

static void print_flow(const json_t *flow, bool first)
{
	static const char format[] = "%-12s %-5s %-22s %-22s %-21s %-7s %s\n";
	char idle[32];

	if (first)
		printf(format, "SERVICE", "PROTO", "CLIENT", "ADDRESS", "BACKEND", "STATE", "IDLE");
	snprintf(idle, sizeof(idle), "%.0fs", json_number_value(json_object_get(flow, "idle")));
	printf(format, json_field_text(flow, "service"), json_field_text(flow, "protocol"),
	       json_string_value(json_object_get(flow, "client")) ?: "?",
	       json_string_value(json_object_get(flow, "address")) ?: "?",
	       json_field_text(flow, "backend"), json_field_text(flow, "state"), idle);
}

static int watch(const struct cli_args *args, const char *service, int64_t time)
{
	if (cli_ask(args,
		    json_pack("{ss ss* ss* sI}", "command", "flows watch", "service", service,
			      "address", cli_value(args, &backend_option), "milliseconds",
			      (json_int_t)time + LISTING_MS),
		    NULL))
		return EXIT_FAILURE;
	poll(NULL, 0, (int)time);
	return 0;
}

static int run(const struct cli_args *args)
{
	const char *service = args->operand_count ? args->operands[0] : NULL;
	const char *client = cli_value(args, &client_option),
		   *backend = cli_value(args, &backend_option);
	struct endpoint endpoint;
	struct prefix prefix;
	int64_t time = 0;

	if ((client && cli_prefix(args, "--client", client, &prefix)) ||
	    (backend && cli_endpoint(args, "--backend", backend, &endpoint)) ||
	    cli_optional_time(args, &watch_option, LONGEST_WATCH_MS, &time))
		return EXIT_USAGE;
	if (time && watch(args, service, time))
		return EXIT_FAILURE;
	return cli_list(args,
			json_pack("{ss ss* ss* ss* sb}", "command", "flows", "service", service,
				  "address", backend, "prefix", client, "all",
				  cli_has(args, &all_option)),
			print_flow);
}

const struct cli_command command_flows = {
	.name = "flows",
	.operands = "[SERVICE]",
	.most = 1,
	.summary = "List the connections",
	.details = "It lists those on record: all under NAT or `tracking: always`. Otherwise TCP "
		   "is recorded\n"
		   "only for a while after a change, and --watch finds the connections that send.\n"
		   "With --json, an object on each line.",
	.options =
		(const struct cli_option *const[]){ &client_option, &backend_option, &watch_option,
						    &all_option, &cli_json_option, NULL },
	.run = run,
};
