#include <stdlib.h>

#include "cli/commands.h"
#include "daemon/daemon.h"
#include "lib/log.h"

static int run(const struct cli_args *args)
{
	const struct daemon_options options = { cli_config_path(args), args->run_dir,
						args->pin_dir };
	bool json = cli_has(args, &cli_json_option);
	struct error err;

	if (json)
		log_use_json();
	if (!daemon_run(&options, &err))
		return 0;
	if (!json && !getenv("JOURNAL_STREAM"))
		return cli_fail("%s", err.text);
	log_event(LOG_ERR, "%s", err.text);
	return EXIT_FAILURE;
}

const struct cli_command command_run = {
	.name = "run",
	.summary = "Run the daemon, in the foreground",
	.details =
		"It attaches the file's interfaces, and adopts whatever an earlier daemon has "
		"left\n"
		"pinned. SIGHUP reloads. Forwarding goes on after it ends, until `ringlb detach`.",
	.options = (const struct cli_option *const[]){ &cli_config_option, &cli_json_option, NULL },
	.run = run,
};
