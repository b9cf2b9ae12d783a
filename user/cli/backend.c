/* The `backend` commands: runtime changes on top of the file. */
#include "cli/commands.h"
#include "cli/drain_wait.h"

enum {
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
static const struct cli_option closed_option = { "until-closed", 0, NULL,
						 "also wait until no connection can be open" };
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

static int run_drain(const struct cli_args *args)
{
	struct drain_terms terms = { .service = args->operands[0],
				     .backend = args->operands[1],
				     .quiet_ms = DEFAULT_QUIET_MS,
				     .until_closed = cli_has(args, &closed_option),
				     .timeout_text = cli_value(args, &timeout_option) };
	bool waits = cli_has(args, &wait_option) || cli_has(args, &quiet_option) ||
		     terms.until_closed || terms.timeout_text;
	int status =
		cli_optional_time(args, &quiet_option, UINT32_MAX, &terms.quiet_ms)
			?: cli_optional_time(args, &timeout_option, UINT32_MAX, &terms.timeout_ms);

	if (!status && terms.timeout_ms && terms.timeout_ms <= terms.quiet_ms)
		return cli_misuse(args,
				  "--timeout %s would end before the backend can have been quiet "
				  "for %g s; raise it, or lower --quiet",
				  terms.timeout_text, (double)terms.quiet_ms / 1000);
	if (!status)
		status = ask(args, NULL);
	return status || !waits ? status : drain_wait(args, &terms);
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
