#include "cli/cli.h"

#include <errno.h>
#include <inttypes.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>

#include "control/control.h"

const struct cli_option cli_config_option = { "config", 'c', "FILE",
					      "the configuration (" CONFIG_DEFAULT_PATH ")" };
const struct cli_option cli_json_option = { "json", 0, NULL, "print JSON" };

bool cli_has(const struct cli_args *args, const struct cli_option *option)
{
	return cli_nth(args, option, 0) != NULL;
}

const char *cli_value(const struct cli_args *args, const struct cli_option *option)
{
	for (size_t i = args->given_count; i-- > 0;)
		if (args->given[i].option == option)
			return args->given[i].value;
	return NULL;
}

const char *cli_nth(const struct cli_args *args, const struct cli_option *option, size_t n)
{
	for (size_t i = 0; i < args->given_count; i++)
		if (args->given[i].option == option && n-- == 0)
			return args->given[i].value;
	return NULL;
}

int cli_fail(const char *format, ...)
{
	va_list list;

	fflush(stdout);
	va_start(list, format);
	vfprintf(stderr, format, list);
	va_end(list);
	fputc('\n', stderr);
	return EXIT_FAILURE;
}

int cli_misuse(const struct cli_args *args, const char *format, ...)
{
	va_list list;

	fprintf(stderr, "ringlb %s: ", args->command->name);
	va_start(list, format);
	vfprintf(stderr, format, list);
	va_end(list);
	fprintf(stderr, "; see `ringlb %s --help`\n", args->command->name);
	return EXIT_USAGE;
}

int cli_number(const struct cli_args *args, const char *what, const char *text, uint64_t least,
	       uint64_t most, uint64_t *out)
{
	char *end;

	errno = 0;
	*out = strtoull(text, &end, 10);
	if (*text < '0' || *text > '9' || *end || errno || *out < least || *out > most)
		return cli_misuse(args, "%s \"%s\" is not a number from %" PRIu64 " to %" PRIu64,
				  what, text, least, most);
	return 0;
}

int cli_optional_number(const struct cli_args *args, const struct cli_option *option,
			uint64_t least, uint64_t most, uint64_t *value)
{
	char what[64];

	if (!cli_has(args, option))
		return 0;
	snprintf(what, sizeof(what), "--%s", option->name);
	return cli_number(args, what, cli_value(args, option), least, most, value);
}

int cli_address(const struct cli_args *args, const char *what, const char *text,
		struct address *out)
{
	if (address_parse(text, out))
		return cli_misuse(args, "%s \"%s\" is not an IPv4 or IPv6 address", what, text);
	return 0;
}

const char *cli_config_path(const struct cli_args *args)
{
	const char *path = cli_value(args, &cli_config_option);

	return path ? path : CONFIG_DEFAULT_PATH;
}

int cli_print_json(json_t *value)
{
	if (!value)
		return cli_fail("cannot build the JSON report: out of memory");
	json_dumpf(value, stdout, JSON_REAL_PRECISION(12));
	putchar('\n');
	json_decref(value);
	return 0;
}

int cli_ask(const struct cli_args *args, json_t *request, json_t **reply)
{
	struct error err;
	int result = control_ask(args->run_dir, request, reply, &err);

	json_decref(request);
	return result ? cli_fail("%s", err.text) : 0;
}
