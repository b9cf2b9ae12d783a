#include <stdio.h>

#include "cli/commands.h"

static int run(const struct cli_args *args)
{
	json_t *reply;

	if (cli_ask(args, json_pack("{s:s}", "command", "config"), &reply))
		return EXIT_FAILURE;
	json_object_del(reply, "overrides");
	json_object_del(reply, "membership");
	if (cli_has(args, &cli_json_option))
		return cli_print_json(reply);
	fputs(json_field_text(reply, "yaml"), stdout);
	json_decref(reply);
	return 0;
}

const struct cli_command command_config = {
	.name = "config",
	.summary = "Print the configuration in force",
	.details =
		"It has what etcd and `ringlb backend` have changed, and can be saved as the file.",
	.options = (const struct cli_option *const[]){ &cli_json_option, NULL },
	.run = run,
};
