#include <stdio.h>

#include "cli/commands.h"

static void print_outcome(const json_t *reply)
{
	const json_t *item;
	size_t i;

	json_array_foreach(json_object_get(reply, "changes"), i, item)
		puts(json_string_value(item));
	json_array_foreach(json_object_get(reply, "overrides"), i, item)
		printf("service %s: backend %s stays as changed at run time: %s\n",
		       json_field_text(item, "service"), json_field_text(item, "backend"),
		       json_field_text(item, "effect"));
	if (json_array_size(json_object_get(reply, "overrides")))
		puts("`ringlb backend reset SERVICE ADDRESS` returns one to the file");
}

static int run(const struct cli_args *args)
{
	json_t *reply;

	if (cli_ask(args, json_pack("{s:s}", "command", "reload"), &reply))
		return EXIT_FAILURE;
	if (cli_has(args, &cli_json_option))
		return cli_print_json(reply);
	print_outcome(reply);
	json_decref(reply);
	return 0;
}

const struct cli_command command_reload = {
	.name = "reload",
	.summary = "Apply the daemon's file again",
	.details =
		"Returns when the file is in force, and lists what has changed and which runtime\n"
		"changes override the file. A rejected file changes nothing.",
	.options = cli_json_only,
	.run = run,
};
