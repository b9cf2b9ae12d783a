#include "cli/cli.h"

#include <errno.h>
#include <inttypes.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>

#include "config/scalar.h"
#include "control/control.h"

const struct cli_option cli_config_option = { "config", 'c', "FILE",
					      "the configuration (" CONFIG_DEFAULT_PATH ")" };
const struct cli_option cli_json_option = { "json", 0, NULL, "print JSON" };
const struct cli_option *const cli_json_only[] = { &cli_json_option, NULL };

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

int cli_prefix(const struct cli_args *args, const char *what, const char *text, struct prefix *out)
{
	if (address_parse_prefix(text, out))
		return cli_misuse(
			args, "%s \"%s\" is not an address, or a network such as 203.0.113.0/24",
			what, text);
	return 0;
}

int cli_endpoint(const struct cli_args *args, const char *what, const char *text,
		 struct endpoint *out)
{
	if (endpoint_parse(text, out))
		return cli_misuse(
			args, "%s \"%s\" is not an IPv4 or IPv6 address, with or without a port",
			what, text);
	return 0;
}

int cli_optional_time(const struct cli_args *args, const struct cli_option *option, int64_t most,
		      int64_t *value)
{
	const char *text = cli_value(args, option);

	if (!text)
		return 0;
	if (!scalar_duration(text, value) || *value < 0)
		return cli_misuse(args, "--%s \"%s\" is not a time such as 500ms, 30s or 10m",
				  option->name, text);
	if (*value > most)
		return cli_misuse(args, "--%s \"%s\" is more than %s", option->name, text,
				  SECONDS_TEXT(most / 1e3));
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

int cli_conclude(const struct cli_args *args, json_t *reply)
{
	const json_t *notice;
	size_t i;

	fflush(stdout);
	json_array_foreach(json_object_get(reply, "notices"), i, notice)
		fprintf(stderr, "warning: %s\n", json_string_value(notice));
	if (cli_has(args, &cli_json_option))
		return cli_print_json(reply ?: json_object());
	json_decref(reply);
	return 0;
}

int cli_tell(const struct cli_args *args, json_t *request)
{
	json_t *reply = NULL;

	return cli_ask(args, request, &reply) ?: cli_conclude(args, reply);
}

struct list_printer {
	void (*print)(const json_t *item, bool first); /* NULL for JSON */
	size_t count;
};

static bool print_line(void *context, const char *line)
{
	struct list_printer *printer = context;
	json_t *item = printer->print ? json_loads(line, 0, NULL) : NULL;

	if (item)
		printer->print(item, !printer->count++);
	else
		fputs(line, stdout);
	json_decref(item);
	return !ferror(stdout);
}

int cli_list(const struct cli_args *args, json_t *request,
	     void (*print)(const json_t *item, bool first))
{
	struct list_printer printer = { .print = cli_has(args, &cli_json_option) ? NULL : print };
	struct error err;
	int result = control_ask_list(args->run_dir, request, print_line, &printer, NULL, &err);

	json_decref(request);
	return result ? cli_fail("%s", err.text) : 0;
}

const char *cli_seconds(double seconds, char text[32])
{
	static const struct {
		long long size, part;
		const char *name, *part_name;
	} units[] = { { 86400, 3600, "d", "h" }, { 3600, 60, "h", "min" }, { 60, 1, "min", "s" } };
	long long whole = (long long)(seconds + 0.999);

	for (size_t i = 0; i < sizeof(units) / sizeof(*units); i++) {
		int rest = (int)(whole % units[i].size / units[i].part), length;

		if (whole < units[i].size)
			continue;
		length = snprintf(text, 32, "%d %s", (int)(whole / units[i].size), units[i].name);
		if (rest)
			snprintf(text + length, 32 - length, " %d %s", rest, units[i].part_name);
		return text;
	}
	snprintf(text, 32, "%lld s", whole);
	return text;
}

const char *cli_backend_label(const json_t *backend, char text[ENDPOINT_TEXT_SIZE])
{
	struct address address = { 0 };

	address_parse(json_field_text(backend, "address"), &address);
	return endpoint_format(&address, json_field_number(backend, "port"), text);
}
