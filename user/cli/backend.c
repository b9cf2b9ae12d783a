/* The `backend` commands: runtime changes on top of the file. */
#include <stdio.h>
#include <string.h>
#include <unistd.h>

#include "cli/commands.h"
#include "config/scalar.h"
#include "lib/clock.h"

enum {
	POLL_MICROSECONDS = 100000,
	DEFAULT_QUIET_MS = 5000
};

static const struct cli_option weight_option = { "weight", 0, "N", "0 to 65535 (1)" };
static const struct cli_option name_option = { "name", 0, "NAME",
					       "its identity on the ring (its address)" };
static const struct cli_option backup_option = { "backup", 0, NULL,
						 "give it new flows only while no other can" };
static const struct cli_option wait_option = { "wait", 0, NULL,
					       "return when the backend has gone quiet" };
static const struct cli_option quiet_option = { "quiet", 0, "TIME",
						"how long without a packet that is (5s)" };
static const struct cli_option closed_option = {
	"until-closed", 0, NULL, "also wait for its recorded flows to close or expire"
};
static const struct cli_option timeout_option = { "timeout", 0, "TIME",
						  "then stop waiting, and fail (never)" };

static int ask(const struct cli_args *args, const char *weight_text)
{
	const char *service = args->operand_count ? args->operands[0] : NULL;
	const char *backend = args->operand_count > 1 ? args->operands[1] : NULL;
	struct endpoint endpoint = { 0 };
	uint64_t weight = 0;

	if ((backend && cli_endpoint(args, "the backend", backend, &endpoint)) ||
	    (weight_text && cli_number(args, "the weight", weight_text, 0, UINT16_MAX, &weight)))
		return EXIT_USAGE;
	return cli_tell(args,
			json_pack("{ss ss* ss* so* ss* so*}", "command", args->command->name,
				  "service", service, "address",
				  backend ? ENDPOINT_TEXT(&endpoint.address, endpoint.port) : NULL,
				  "weight", weight_text ? json_integer((json_int_t)weight) : NULL,
				  "name", cli_value(args, &name_option), "backup",
				  cli_has(args, &backup_option) ? json_true() : NULL));
}

static int run_plain(const struct cli_args *args)
{
	return ask(args,
		   args->operand_count > 2 ? args->operands[2] : cli_value(args, &weight_option));
}

struct activity {
	json_int_t packets, flows, sweeps;
	bool listed, draining, recording;
};

static int ask_activity(const struct cli_args *args, struct activity *out)
{
	json_t *status, *service, *backend;
	struct address address;
	size_t i;

	if (cli_ask(args,
		    json_pack("{s:s, s:s}", "command", "status", "service", args->operands[0]),
		    &status))
		return EXIT_FAILURE;
	address_parse(args->operands[1], &address);
	service = json_array_get(json_object_get(status, "services"), 0);
	*out = (struct activity){ .sweeps = json_field_number(status, "sweeps"),
				  .recording =
					  json_is_true(json_object_get(service, "recording")) };
	json_array_foreach(json_object_get(service, "backends"), i, backend) {
		if (strcmp(json_field_text(backend, "address"), ADDRESS_TEXT(&address)) != 0)
			continue;
		out->listed = true;
		out->draining = !strcmp(json_field_text(backend, "state"), "draining");
		out->packets = json_field_number(backend, "packets");
		out->flows = json_field_number(backend, "flows");
	}
	json_decref(status);
	return 0;
}

/* Sweeps count the flows. The second to end after a packet is the first that began after it. */
static bool has_closed(const struct activity *now, const struct activity *last_heard)
{
	return !now->flows && (!now->recording || now->sweeps >= last_heard->sweeps + 2);
}

static int wait_until_quiet(const struct cli_args *args, uint32_t quiet, uint32_t timeout)
{
	struct activity now, last_heard = { .packets = -1 };
	int64_t start = clock_now_ms(), heard = start;

	for (;; usleep(POLL_MICROSECONDS)) {
		if (ask_activity(args, &now))
			return EXIT_FAILURE;
		if (!now.listed)
			return 0;
		if (!now.draining)
			return cli_fail("%s has been enabled again", args->operands[1]);
		if (now.packets != last_heard.packets) {
			heard = clock_now_ms();
			last_heard = now;
		}
		if (clock_now_ms() - heard >= quiet &&
		    (!cli_has(args, &closed_option) || has_closed(&now, &last_heard)))
			return 0;
		if (timeout && clock_now_ms() - start >= timeout)
			return cli_fail(
				"%s is still in use after %s, with %lld open flows on record; it "
				"keeps draining",
				args->operands[1], cli_value(args, &timeout_option), now.flows);
	}
}

static int read_time(const struct cli_args *args, const struct cli_option *option, uint32_t *out)
{
	const char *text = cli_value(args, option);
	int64_t milliseconds;

	if (!text)
		return 0;
	if (!scalar_duration(text, &milliseconds) || milliseconds < 0 || milliseconds > UINT32_MAX)
		return cli_misuse(args, "--%s \"%s\" is not a time such as 500ms, 30s or 10m",
				  option->name, text);
	*out = milliseconds;
	return 0;
}

static int run_drain(const struct cli_args *args)
{
	uint32_t quiet = DEFAULT_QUIET_MS, timeout = 0;
	bool waits = cli_has(args, &wait_option) || cli_has(args, &quiet_option) ||
		     cli_has(args, &closed_option) || cli_has(args, &timeout_option);
	int status = read_time(args, &quiet_option, &quiet)
			     ?: read_time(args, &timeout_option, &timeout);

	if (!status && timeout && timeout <= quiet)
		return cli_misuse(args,
				  "--timeout %s would end before the backend can have been quiet "
				  "for %g s; raise it, or lower --quiet",
				  cli_value(args, &timeout_option), quiet / 1000.0);
	if (!status)
		status = ask(args, NULL);
	return status || !waits ? status : wait_until_quiet(args, quiet, timeout);
}

#define LASTS                                                                                      \
	"The change outlasts a reload and a restart, until `ringlb backend reset` or a reboot."
#define ONE_BACKEND .operands = "SERVICE ADDRESS", .least = 2, .most = 2

const struct cli_command command_backend_add = {
	.name = "backend add",
	ONE_BACKEND,
	.summary = "Add a backend",
	.details = "With a health check, it gets traffic after its first success.\n" LASTS,
	.options = (const struct cli_option *const[]){ &weight_option, &name_option, &backup_option,
						       &cli_json_option, NULL },
	.run = run_plain,
};

const struct cli_command command_backend_remove = {
	.name = "backend remove",
	ONE_BACKEND,
	.summary = "Remove a backend",
	.details = "Its flows move at once; drain it first to let them end.\n" LASTS,
	.options = cli_json_only,
	.run = run_plain,
};

const struct cli_command command_backend_drain = {
	.name = "backend drain",
	ONE_BACKEND,
	.summary = "Give a backend no new flows",
	.details = "It keeps the flows that it has. Every option below implies --wait.\n" LASTS,
	.options = (const struct cli_option *const[]){ &wait_option, &quiet_option, &closed_option,
						       &timeout_option, &cli_json_option, NULL },
	.run = run_drain,
};

const struct cli_command command_backend_enable = {
	.name = "backend enable",
	ONE_BACKEND,
	.summary = "End a backend's drain",
	.details = LASTS,
	.options = cli_json_only,
	.run = run_plain,
};

const struct cli_command command_backend_weight = {
	.name = "backend weight",
	.operands = "SERVICE ADDRESS N",
	.least = 3,
	.most = 3,
	.summary = "Set a backend's weight",
	.details = "N is 0 to 65535, and only ratios matter.\n" LASTS,
	.options = cli_json_only,
	.run = run_plain,
};

const struct cli_command command_backend_reset = {
	.name = "backend reset",
	.operands = "[SERVICE [ADDRESS]]",
	.most = 2,
	.summary = "Forget runtime changes to backends",
	.details = "All of them, or those of one service or backend. `ringlb status` lists them.",
	.options = cli_json_only,
	.run = run_plain,
};
