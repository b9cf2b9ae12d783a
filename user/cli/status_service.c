#include "cli/status_service.h"

#include <stdio.h>
#include <string.h>
#include <time.h>

#include "cli/drain_wait.h"
#include "lib/text.h"

bool status_print_guards(const json_t *guards, const char *lead)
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

void status_print_service(const json_t *service, const json_t *guards)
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
	if (status_print_guards(json_object_get(json_object_get(guards, "services"), name), "  "))
		putchar('\n');
	print_backends(json_object_get(service, "backends"));
}
