/* `block`, `unblock` and `blocks`: clients that are denied at run time. */
#include <stdio.h>

#include "cli/commands.h"
#include "control/control.h"

static const struct cli_option service_option = { "service", 0, "NAME", "only for this service" };
static const struct cli_option for_option = { "for", 0, "TIME", "lift it after so long (never)" };

static int run_change(const struct cli_args *args)
{
	struct prefix prefix;
	int64_t time = 0;

	if (cli_prefix(args, "the client", args->operands[0], &prefix) ||
	    cli_optional_time(args, &for_option, REQUEST_MAX_MILLISECONDS, &time))
		return EXIT_USAGE;
	if (cli_has(args, &for_option) && !time)
		return cli_misuse(args,
				  "--for \"%s\" is no time at all; leave it out to block for good",
				  cli_value(args, &for_option));
	return cli_tell(args,
			json_pack("{ss ss ss* so*}", "command", args->command->name, "prefix",
				  PREFIX_TEXT(&prefix), "service", cli_value(args, &service_option),
				  "milliseconds", time ? json_integer(time) : NULL));
}

static void print_block(const json_t *block, bool first)
{
	const json_t *left = json_object_get(block, "left");

	if (first)
		printf("%-24s %-14s %s\n", "PREFIX", "TIME LEFT", "SERVICE");
	printf("%-24s %-14s %s\n", json_field_text(block, "prefix"),
	       left ? SECONDS_TEXT(json_number_value(left)) : "for good",
	       json_string_value(json_object_get(block, "service")) ?: "(all)");
}

static int run_list(const struct cli_args *args)
{
	return cli_list(args, json_pack("{ss}", "command", "blocks"), print_block);
}

const struct cli_command command_block = {
	.name = "block",
	.operands = "PREFIX",
	.least = 1,
	.most = 1,
	.summary = "Drop a client's packets",
	.details = "PREFIX is an address or a network. Its open connections stop too. The block "
		   "outlasts\n"
		   "a reload and a restart, and reaches the `sync` peers. Blocking again sets a "
		   "new time.",
	.options = (const struct cli_option *const[]){ &service_option, &for_option,
						       &cli_json_option, NULL },
	.run = run_change,
};

const struct cli_command command_unblock = {
	.name = "unblock",
	.operands = "PREFIX",
	.least = 1,
	.most = 1,
	.summary = "Lift a block",
	.details = "Without --service, it lifts the blocks of this prefix for every service.",
	.options = (const struct cli_option *const[]){ &service_option, &cli_json_option, NULL },
	.run = run_change,
};

const struct cli_command command_blocks = {
	.name = "blocks",
	.summary = "List the blocks",
	.details = "With --json, an object on each line.",
	.options = cli_json_only,
	.run = run_list,
};
