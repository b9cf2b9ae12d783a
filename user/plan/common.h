/* Small things that the commands on tables share. */
#pragma once

#include <stdio.h>

#include "cli/cli.h"

/* As cli_number(), for an option; `value` stays as it is if the option was not given. */
static inline int cli_optional_number(const struct cli_args *args, const struct cli_option *option,
				      uint64_t least, uint64_t most, uint64_t *value)
{
	char what[64];

	if (!cli_has(args, option))
		return 0;
	snprintf(what, sizeof(what), "--%s", option->name);
	return cli_number(args, what, cli_value(args, option), least, most, value);
}

static inline const char *plural(size_t count)
{
	return count == 1 ? "" : "s";
}
