#include <stdio.h>

#include "cli/commands.h"

static int run(const struct cli_args *args)
{
	json_t *reply;
	const char *notice;

	if (cli_ask(args,
		    json_pack("{s:s, s:s}", "command", "attach", "interface", args->operands[0]),
		    &reply))
		return EXIT_FAILURE;
	notice = json_string_value(json_object_get(reply, "notice"));
	if (notice)
		fprintf(stderr, "%s\n", notice);
	return cli_conclude(args, reply);
}

const struct cli_command command_attach = {
	.name = "attach",
	.operands = "IFACE",
	.least = 1,
	.most = 1,
	.summary = "Start balancing on an interface",
	.details =
		"The daemon must be running. The interface stays attached until `ringlb detach`\n"
		"or a reboot; list it under `interfaces` to make that last.",
	.options = cli_json_only,
	.run = run,
};
