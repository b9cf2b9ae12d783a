/* Prints the daemon's status for people. */
#include <stdio.h>
#include <string.h>
#include <time.h>

#include "cli/commands.h"
#include "cli/drain_wait.h"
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
		printf(", and %lld persistent clients",
		       json_field_number(status, "persistent_clients"));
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
		printf("Changed    %lld backend(s) at run time; `ringlb backend reset [SERVICE "
		       "[ADDRESS]]` returns to the file\n",
		       json_field_number(status, "runtime_changes"));
	json_array_foreach(json_object_get(status, "overrides"), i, note)
		if (!only || !strcmp(only, json_field_text(note, "service")))
			printf("           %s %s: %s\n", json_field_text(note, "service"),
			       json_field_text(note, "backend"), json_field_text(note, "effect"));
}

/* Prints each guard that is set, after a comma or the first time after `lead`. */
static bool print_guards(const json_t *guards, const char *lead)
{
	const json_t *limit = json_object_get(guards, "rate_limit");
	const char *first = lead;

	for (const char *const *list = (const char *const[]){ "allow", "deny", NULL }; *list;
	     list++)
		if (json_object_get(guards, *list)) {
			printf("%s%s %lld network%s", lead, *list, json_field_number(guards, *list),
			       plural(json_field_number(guards, *list)));
			lead = ", ";
		}
	if (limit)
		printf("%s%lld new flows a second for each client, in bursts of %lld", lead,
		       json_field_number(limit, "new_flows"), json_field_number(limit, "burst"));
	return limit || lead != first;
}

static void print_denials(const json_t *status)
{
	if (print_guards(json_object_get(status, "guards"), "Guards     "))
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

static void print_drain(const json_t *outlook)
{
	if (!strcmp(json_field_text(outlook, "waits_for"), "nothing"))
		printf("  empty");
	else if (outlook)
		printf("  waits for %s", DRAIN_TEXT(outlook));
	if (json_field_number(outlook, "left"))
		printf(" (%s if silent)", SECONDS_TEXT(json_field_number(outlook, "left")));
}

static void print_notes(const json_t *backend)
{
	time_t since = json_field_number(backend, "since");
	char when[32];

	if (json_object_get(backend, "backup"))
		printf("  backup");
	if (json_object_get(backend, "guest"))
		printf("  only a peer lists it");
	if (*json_field_text(backend, "name"))
		printf("  %s", json_field_text(backend, "name"));
	if (*json_field_text(backend, "reason")) {
		printf("  %s", json_field_text(backend, "reason"));
		if (since && !json_is_true(json_object_get(backend, "healthy")) &&
		    strftime(when, sizeof(when), "%F %T", localtime(&since)))
			printf(", since %s", when);
	}
	if (!strstr(json_field_text(backend, "reason"),
		    json_field_text(backend, "next_hop_problem")))
		printf("  (%s)", json_field_text(backend, "next_hop_problem"));
}

static void print_backend(const json_t *backend, int width)
{
	printf("  %-*s  %-8s %6lld %7lld %8lld %13lld %16lld", width, BACKEND_LABEL(backend),
	       json_field_text(backend, "state"), json_field_number(backend, "weight"),
	       json_field_number(backend, "slots"), json_field_number(backend, "flows"),
	       json_field_number(backend, "packets"), json_field_number(backend, "bytes"));
	if (json_object_get(backend, "reply_packets"))
		printf(" %13lld %16lld", json_field_number(backend, "reply_packets"),
		       json_field_number(backend, "reply_bytes"));
	print_notes(backend);
	print_drain(json_object_get(backend, "drain"));
	putchar('\n');
}

static void print_backends(const json_t *backends)
{
	size_t width = strlen("BACKEND"), i;
	const json_t *backend;

	json_array_foreach(backends, i, backend)
		if (strlen(BACKEND_LABEL(backend)) > width)
			width = strlen(BACKEND_LABEL(backend));
	printf("  %-*s  %-8s %6s %7s %8s %13s %16s", (int)width, "BACKEND", "STATE", "WEIGHT",
	       "SLOTS", "TRACKED", "PACKETS", "BYTES");
	if (json_object_get(json_array_get(backends, 0), "reply_packets"))
		printf(" %13s %16s", "REPLIES", "REPLY BYTES");
	putchar('\n');
	json_array_foreach(backends, i, backend)
		print_backend(backend, (int)width);
}

static void print_service(const json_t *service, const json_t *guards)
{
	const char *name = json_field_text(service, "name");

	printf("\n%s", name);
	print_matches(service);
	printf("  by %s", json_field_text(service, "forward"));
	if (json_object_get(service, "persistence"))
		printf(", persistent for %s",
		       SECONDS_TEXT(json_number_value(json_object_get(service, "persistence"))));
	printf("\n  table %s, %lld of %lld slots watched", json_field_text(service, "digest"),
	       json_field_number(service, "watched_slots"), json_field_number(service, "size"));
	if (json_field_number(service, "watch_left"))
		printf(" for %s", SECONDS_TEXT(json_field_number(service, "watch_left")));
	printf(", %lld packets dropped\n", json_field_number(service, "dropped"));
	if (print_guards(json_object_get(json_object_get(guards, "services"), name), "  "))
		putchar('\n');
	print_backends(json_object_get(service, "backends"));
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
		print_service(service, json_object_get(status, "guards"));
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
