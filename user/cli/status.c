/* Prints the daemon's status for people. */
#include <stdio.h>
#include <string.h>
#include <time.h>

#include "cli/commands.h"

static void print_interfaces(const json_t *status)
{
	const json_t *interfaces = json_object_get(status, "interfaces"), *interface;
	size_t i;

	json_array_foreach(interfaces, i, interface)
		printf("Interface  %s, %s mode, program %lld\n", json_field_text(interface, "name"),
		       json_field_text(interface, "mode"), json_field_number(interface, "prog_id"));
	if (!json_array_size(interfaces))
		printf("Interface  none, so nothing is balanced; see `ringlb attach`\n");
}

static void print_totals(const json_t *status)
{
	json_t *drops = json_object_get(status, "drops"), *count;
	const char *reason, *lead = "Dropped    ";

	printf("Packets    %lld forwarded, %lld answered, %lld passed to the host\n",
	       json_field_number(status, "forwarded"), json_field_number(status, "replied"),
	       json_field_number(status, "passed"));
	json_object_foreach(drops, reason, count)
		if (json_integer_value(count)) {
			printf("%s%lld %s", lead, json_integer_value(count), reason);
			lead = ", ";
		}
	printf(*lead == ',' ? "\n" : "Dropped    none\n");
	printf("Flows      %lld on record, of %lld", json_field_number(status, "flows"),
	       json_field_number(status, "max_flows"));
	if (json_field_number(status, "flow_table_full"))
		printf("; %lld packets found the table full",
		       json_field_number(status, "flow_table_full"));
	putchar('\n');
	if (json_field_number(status, "runtime_changes"))
		printf("Changed    %lld backend(s) at run time; `ringlb backend reset` returns to "
		       "the file\n",
		       json_field_number(status, "runtime_changes"));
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

static void print_matches(const json_t *service)
{
	const json_t *item;
	size_t i;

	json_array_foreach(json_object_get(service, "addresses"), i, item)
		printf("%s%s", i ? ", " : "  ", json_string_value(item));
	json_array_foreach(json_object_get(service, "protocols"), i, item)
		printf("%s%s", i ? "+" : "  ", json_string_value(item));
	json_array_foreach(json_object_get(service, "ports"), i, item) {
		json_int_t first = json_integer_value(json_array_get(item, 0));
		json_int_t last = json_integer_value(json_array_get(item, 1));

		printf("%s%lld", i ? "," : " ", first);
		if (last != first)
			printf("-%lld", last);
	}
}

static void print_notes(const json_t *backend)
{
	time_t since = json_field_number(backend, "since");
	char when[32];

	if (*json_field_text(backend, "name"))
		printf("  %s", json_field_text(backend, "name"));
	if (*json_field_text(backend, "reason")) {
		printf("  %s", json_field_text(backend, "reason"));
		if (since && strftime(when, sizeof(when), "%F %T", localtime(&since)))
			printf(", since %s", when);
	}
	if (!strstr(json_field_text(backend, "reason"),
		    json_field_text(backend, "next_hop_problem")))
		printf("  (%s)", json_field_text(backend, "next_hop_problem"));
}

static void print_service(const json_t *service)
{
	const json_t *backends = json_object_get(service, "backends"), *backend;
	size_t width = strlen("BACKEND"), i;

	printf("\n%s", json_field_text(service, "name"));
	print_matches(service);
	printf("  by %s\n  table %s, %lld of %lld slots watched, %lld packets dropped\n",
	       json_field_text(service, "forward"), json_field_text(service, "digest"),
	       json_field_number(service, "watched_slots"), json_field_number(service, "size"),
	       json_field_number(service, "dropped"));
	json_array_foreach(backends, i, backend)
		if (strlen(json_field_text(backend, "address")) > width)
			width = strlen(json_field_text(backend, "address"));
	printf("  %-*s  %-8s %6s %7s %8s %13s %16s\n", (int)width, "BACKEND", "STATE", "WEIGHT",
	       "SLOTS", "TRACKED", "PACKETS", "BYTES");
	json_array_foreach(backends, i, backend) {
		printf("  %-*s  %-8s %6lld %7lld %8lld %13lld %16lld", (int)width,
		       json_field_text(backend, "address"), json_field_text(backend, "state"),
		       json_field_number(backend, "weight"), json_field_number(backend, "slots"),
		       json_field_number(backend, "flows"), json_field_number(backend, "packets"),
		       json_field_number(backend, "bytes"));
		print_notes(backend);
		putchar('\n');
	}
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
	print_interfaces(status);
	print_totals(status);
	print_fleet(status);
	json_array_foreach(json_object_get(status, "services"), i, service)
		print_service(service);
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
