#include "cli/commands.h"

static int run(const struct cli_args *args)
{
	return cli_ask(args, json_pack("{s:s}", "command", "reload"), NULL);
}

const struct cli_command command_reload = {
	.name = "reload",
	.summary = "Apply the daemon's file again",
	.details = "Returns when the file is in force. A rejected file changes nothing.",
	.run = run,
};
