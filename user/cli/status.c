/* Prints the daemon's status for people. */
#include <stdio.h>
#include <string.h>

#include "cli/commands.h"
#include "cli/status_service.h"
#include "lib/text.h"

static void print_interfaces(const json_t *status)
{
	const json_t *interfaces = json_object_get(status, "interfaces"), *interface;
	size_t i;

	json_array_foreach(interfaces, i, interface)
		printf("Interface  %s, %s mode, program %lld%s%s\n",
		       json_field_text(interface, "name"), json_field_text(interface, "mode"),
		       json_field_number(interface, "prog_id"),
		       json_object_get(interface, "problem") ? "; it " : "",
		       json_field_text(interface, "problem"));
	if (!json_array_size(interfaces))
		printf("Interface  none, so nothing is balanced; see `ringlb attach`\n");
}

static void print_totals(const json_t *status)
{
	json_t *drops = json_object_get(status, "drops"), *count;
	const char *reason, *lead = "Dropped    ";

	printf("Packets    %lld forwarded, %lld answered, %lld passed to the host",
	       json_field_number(status, "forwarded"), json_field_number(status, "replied"),
	       json_field_number(status, "passed"));
	if (json_field_number(status, "returned"))
		printf(", %lld replies sent on", json_field_number(status, "returned"));
	putchar('\n');
	json_object_foreach(drops, reason, count)
		if (json_integer_value(count)) {
			printf("%s%lld %s", lead, json_integer_value(count), reason);
			lead = ", ";
		}
	printf(*lead == ',' ? "\n" : "Dropped    none\n");
}

static void print_flows(const json_t *status)
{
	const json_t *overload = json_object_get(status, "overload");

	printf("Flows      %lld open and %lld closing on record",
	       json_field_number(status, "open_flows"), json_field_number(status, "closing_flows"));
	if (json_field_number(status, "persistent_clients"))
		printf(", and %lld persistent client%s",
		       json_field_number(status, "persistent_clients"),
		       plural(json_field_number(status, "persistent_clients")));
	printf("; the table is sized for %lld\n", json_field_number(status, "max_flows"));
	if (json_field_number(status, "flow_table_full") ||
	    json_field_number(overload, "displaced") || json_field_number(overload, "shed"))
		printf("Overload   %lld records gave way, %lld first packets went unrecorded; %lld "
		       "packets found the table full\n",
		       json_field_number(overload, "displaced"),
		       json_field_number(overload, "shed"),
		       json_field_number(status, "flow_table_full"));
}

static void print_warnings(const json_t *status)
{
	const json_t *warning;
	size_t i;

	if (json_object_get(status, "not_ready"))
		printf("Not ready  %s\n", json_field_text(status, "not_ready"));
	json_array_foreach(json_object_get(status, "warnings"), i, warning)
		printf("Warning    %s\n", json_string_value(warning));
}

static void print_overrides(const json_t *status, const char *only)
{
	const json_t *note;
	size_t i;

	if (json_field_number(status, "runtime_changes"))
		printf("Changed    %lld backend%s at run time; `ringlb backend reset [SERVICE "
		       "[ADDRESS]]` returns to the file\n",
		       json_field_number(status, "runtime_changes"),
		       plural(json_field_number(status, "runtime_changes")));
	json_array_foreach(json_object_get(status, "overrides"), i, note)
		if (!only || !strcmp(only, json_field_text(note, "service")))
			printf("           %s %s: %s\n", json_field_text(note, "service"),
			       json_field_text(note, "backend"), json_field_text(note, "effect"));
}

static void print_denials(const json_t *status)
{
	if (status_print_guards(json_object_get(status, "guards"), "Guards     "))
		putchar('\n');
	if (json_field_number(status, "blocks"))
		printf("Blocks     %lld; `ringlb blocks` lists them\n",
		       json_field_number(status, "blocks"));
}

static void print_peer(const json_t *peer)
{
	const json_t *what;
	size_t i;

	printf("Peer       %s, ", json_field_text(peer, "address"));
	if (!json_is_true(json_object_get(peer, "connected")))
		printf("not connected");
	else if (json_is_true(json_object_get(peer, "in_sync")))
		printf("in sync, lag %.0f ms",
		       1e3 * json_number_value(json_object_get(peer, "lag")));
	else
		printf("catching up");
	json_array_foreach(json_object_get(peer, "differs"), i, what)
		printf("%s%s", i ? ", " : "; differs in ", json_string_value(what));
	if (*json_field_text(peer, "error"))
		printf(": %s", json_field_text(peer, "error"));
	putchar('\n');
}

static void print_peers(const json_t *status)
{
	const json_t *peer;
	size_t i;

	json_array_foreach(json_object_get(json_object_get(status, "sync"), "peers"), i, peer)
		print_peer(peer);
}

static void print_fleet(const json_t *status)
{
	const json_t *fleet = json_object_get(status, "fleet"), *item;
	size_t i;

	if (json_is_true(json_object_get(status, "withdrawn")))
		printf("Withdrawn  no route is announced; `ringlb announce` puts it back\n");
	if (!fleet)
		return;
	printf("Fleet      node %s, revision %lld, etcd %s\n", json_field_text(fleet, "node"),
	       json_field_number(fleet, "revision"),
	       json_is_true(json_object_get(fleet, "connected")) ? "connected" : "is away");
	json_array_foreach(json_object_get(fleet, "held"), i, item)
		printf("           kept past its lease: %s\n", json_string_value(item));
	json_array_foreach(json_object_get(fleet, "errors"), i, item)
		printf("           %s\n", json_string_value(item));
}

static int run(const struct cli_args *args)
{
	const char *only = args->operand_count ? args->operands[0] : NULL;
	json_t *status, *service;
	size_t i;

	if (cli_ask(args, json_pack("{s:s, s:s*}", "command", "status", "service", only), &status))
		return EXIT_FAILURE;
	if (cli_has(args, &cli_json_option))
		return cli_print_json(status);
	print_warnings(status);
	print_interfaces(status);
	print_totals(status);
	print_flows(status);
	print_overrides(status, only);
	print_denials(status);
	print_peers(status);
	print_fleet(status);
	json_array_foreach(json_object_get(status, "services"), i, service)
		status_print_service(service, json_object_get(status, "guards"));
	json_decref(status);
	return 0;
}

const struct cli_command command_status = {
	.name = "status",
	.operands = "[SERVICE]",
	.most = 1,
	.summary = "Show interfaces, services, backends and counters",
	.options = (const struct cli_option *const[]){ &cli_json_option, NULL },
	.run = run,
};
