/* `check`: validates a file and changes nothing. */
#include <stdio.h>

#include "cli/commands.h"

static int check(const struct cli_args *args)
{
	struct config *config;
	size_t services, backends = 0;
	int status = cli_load_config(args, &config);

	if (status)
		return status;
	services = config->service_count;
	for (size_t i = 0; i < services; i++)
		backends += config->services[i].backend_count;
	config_free(config);
	printf("%s: valid, %zu services, %zu backends\n", cli_config_path(args), services,
	       backends);
	return 0;
}

const struct cli_command command_check = {
	.name = "check",
	.summary = "Validate a configuration file",
	.options = (const struct cli_option *const[]){ &cli_config_option, NULL },
	.run = check,
};
