/* `check`: validates a file and changes nothing. */
#include <stdio.h>
#include <stdlib.h>

#include "cli/commands.h"
#include "dataplane/dataplane.h"
#include "lib/text.h"

static const struct cli_option print_option = {
	"print", 0, NULL, "print the file as it is understood, with anchors expanded"
};

static int summarize(const struct cli_args *args, const struct config *config)
{
	size_t services = config->service_count, backends = 0;

	for (size_t i = 0; i < services; i++)
		backends += config->services[i].backend_count;
	if (cli_has(args, &cli_json_option))
		return cli_print_json(json_pack("{sb sI sI}", "valid", true, "services",
						(json_int_t)services, "backends",
						(json_int_t)backends));
	printf("%s: valid, %zu service%s, %zu backend%s\n", cli_config_path(args), services,
	       plural(services), backends, plural(backends));
	return 0;
}

static int print(const struct config *config)
{
	char *yaml = config_to_yaml(config);

	if (!yaml)
		return cli_fail("cannot print the configuration: out of memory");
	fputs(yaml, stdout);
	free(yaml);
	return 0;
}

static bool shuts_out(const struct config_list *allow, int family)
{
	const struct prefix_list *list = allow->prefixes;

	return list && !(family == AF_INET ? list->ipv4_count : list->count - list->ipv4_count);
}

/* An empty file, or a list of one family only, is more often a slip than meant. */
static void warn_of_allow_lists(const struct config *config, const struct config_service *service)
{
	for (size_t i = 0; i < service->address_count; i++) {
		int family = service->addresses[i].family, version = family == AF_INET ? 4 : 6;

		if (!shuts_out(&config->allow, family) && !shuts_out(&service->allow, family))
			continue;
		fprintf(stderr,
			"warning: service %s admits no IPv%d client, since an allow list has no "
			"IPv%d network\n",
			QUOTED(service->name), version, version);
		return;
	}
}

static int check(const struct cli_args *args)
{
	struct config *config;
	struct error err;
	int status;

	if (cli_has(args, &print_option) && cli_has(args, &cli_json_option))
		return cli_misuse(args, "--print and --json exclude each other");
	status = cli_load_config(args, &config);
	if (status)
		return status;
	for (size_t i = 0; i < config->service_count; i++)
		warn_of_allow_lists(config, &config->services[i]);
	if (dataplane_check(config, &err))
		status = cli_fail("%s: %s", cli_config_path(args), err.text);
	else
		status = cli_has(args, &print_option) ? print(config) : summarize(args, config);
	config_free(config);
	return status;
}

const struct cli_command command_check = {
	.name = "check",
	.summary = "Validate a configuration file",
	.details = "Needs no privilege and no daemon, and the interfaces that the file names\n"
		   "need not exist. A fault is reported as FILE:LINE:COLUMN, with exit status 1.\n"
		   "FILE may be - for standard input.",
	.options = (const struct cli_option *const[]){ &cli_config_option, &print_option,
						       &cli_json_option, NULL },
	.run = check,
};
