/* The arguments that the commands on tables share. */
#pragma once

#include "cli/cli.h"
#include "plan/service_table.h"

/* Loads `-c FILE SERVICE`, and returns an exit status. After success, free the configuration. */
int service_table_load(const struct cli_args *args, struct config **config,
		       struct config_service **service);

extern const struct cli_option service_table_down_option, picture_option;

/* Calls `use` on the table of `-c FILE SERVICE [--down ADDRESS]...`. Returns the exit status. */
int service_table_command(const struct cli_args *args,
			  int (*use)(const struct cli_args *args, const struct config *config,
				     const struct service_table *table));
