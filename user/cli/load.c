/* The configuration, for the commands that work on a file. */
#include <stdio.h>

#include "cli/cli.h"
#include "dataplane/service_ring.h"
#include "lib/text.h"

enum {
	NAMES_SHOWN = 10
};

int cli_load_config(const struct cli_args *args, struct config **out)
{
	struct error err;

	if (config_load_checked(cli_config_path(args), service_ring_check, out, &err))
		return cli_fail("%s", err.text);
	return 0;
}

int cli_find_service(const struct config *config, const char *name, struct config_service **out)
{
	char names[NAMES_SHOWN * (TEXT_QUOTE_SIZE + 2)] = "none", *to = names;

	*out = config_find_service(config, name);
	if (*out)
		return 0;
	for (size_t i = 0; i < config->service_count && i < NAMES_SHOWN; i++)
		to += sprintf(to, "%s%s", i ? ", " : "", QUOTED(config->services[i].name));
	return cli_fail("no service %s; the configuration has %s%s", QUOTED(name), names,
			config->service_count > NAMES_SHOWN ? " and more" : "");
}
