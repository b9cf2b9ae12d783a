#include "cli/table_args.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

const struct cli_option service_table_down_option = {
	"down", 0, "ADDRESS", "count this backend, given by address or name, as down; repeats"
};
const struct cli_option picture_option = { "svg", 0, NULL, "print a picture of the ring, as SVG" };

static int mark_down(const struct cli_args *args, const struct config_service *service,
		     const char *text, bool *healthy)
{
	struct config_backend *backend = NULL;
	struct endpoint endpoint;
	bool is_address = !endpoint_parse(text, &endpoint);
	struct error err;

	if (is_address && config_pick_backend(service, &endpoint, &backend, &err) == -ENOTUNIQ)
		return cli_fail("%s: %s", cli_config_path(args), err.text);
	for (size_t i = 0; !backend && *text && i < service->backend_count; i++)
		if (!strcmp(service->backends[i].name, text))
			backend = &service->backends[i];
	if (!backend && !is_address)
		return cli_misuse(args, "--down \"%s\" is neither an address nor a backend's name",
				  text);
	if (!backend)
		return cli_fail("%s: service \"%s\" has no backend %s; `ringlb table` lists them",
				cli_config_path(args), service->name, text);
	healthy[backend - service->backends] = false;
	return 0;
}

static int build_as_asked(const struct cli_args *args, const struct config_service *service,
			  struct service_table *table)
{
	bool *healthy = malloc(service->backend_count + 1);
	const char *text;
	struct error err;
	int status = 0;

	if (!healthy)
		return cli_fail("out of memory");
	memset(healthy, true, service->backend_count);
	for (size_t n = 0; !status && (text = cli_nth(args, &service_table_down_option, n)); n++)
		status = mark_down(args, service, text, healthy);
	if (!status && service_table_build(table, service, healthy, &err))
		status = cli_fail("%s: %s", cli_config_path(args), err.text);
	free(healthy);
	return status;
}

int service_table_load(const struct cli_args *args, struct config **config,
		       struct config_service **service)
{
	int status = cli_load_config(args, config);

	if (status)
		return status;
	status = cli_find_service(*config, args->operands[0], service);
	if (status)
		config_free(*config);
	return status;
}

int service_table_command(const struct cli_args *args,
			  int (*use)(const struct cli_args *args, const struct config *config,
				     const struct service_table *table))
{
	struct service_table table = { 0 };
	struct config_service *service;
	struct config *config;
	int status = service_table_load(args, &config, &service);

	if (status)
		return status;
	status = build_as_asked(args, service, &table);
	if (!status)
		status = use(args, config, &table);
	service_table_release(&table);
	config_free(config);
	return status;
}
