/* `fleet status`. It asks only etcd. Anybody may have written what it finds there, so reports are
 * checked for their shape, and their text is made printable. */
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "cli/commands.h"
#include "cli/fleet/store.h"
#include "fleet/agreement.h"
#include "fleet/membership.h"
#include "fleet/publication.h"
#include "lib/json_field.h"

static bool starts_with(const char *text, const char *start)
{
	return !strncmp(text, start, strlen(start));
}

static json_t *read_report(const json_t *entry)
{
	size_t size;
	char *text = etcd_entry_value(entry, &size);
	json_t *stored = json_loadb(text, size, 0, NULL), *digests, *held, *errors, *report = NULL;
	const char *release, *mark;
	json_int_t revision;

	if (!json_unpack(stored, "{s:I,s:s,s:s,s:o,s:o,s:o}", "revision", &revision, "release",
			 &release, "hash_key_mark", &mark, "digests", &digests, "held", &held,
			 "errors", &errors) &&
	    json_is_object(digests) && json_is_array(held) && json_is_array(errors))
		report = json_pack("{s:s,s:I,s:s,s:s,s:O,s:O,s:O}", "node",
				   etcd_entry_name(entry) + strlen(KEY_BALANCERS), "revision",
				   revision, "release", release, "hash_key_mark", mark, "digests",
				   digests, "held", held, "errors", errors);
	json_decref(stored);
	free(text);
	return report;
}

static json_t *read_registration(const json_t *entry, struct error *err)
{
	struct registration backend;

	if (membership_read_backend(entry, &backend, err))
		return NULL;
	return json_pack("{s:s,s:s,s:o*,s:i,s:O}", "service", backend.service, "address",
			 ADDRESS_TEXT(&backend.endpoint.address), "port",
			 backend.endpoint.port ? json_integer(backend.endpoint.port) : NULL,
			 "weight", backend.weight, "leased", json_object_get(entry, "leased"));
}

static bool add_entry(json_t *status, const json_t *entry)
{
	const char *name = etcd_entry_name(entry);
	struct error err;
	bool bad;

	error_set(&err, 0, "%.300s: not a balancer's report", name);
	if (starts_with(name, KEY_BALANCERS))
		bad = json_array_append_new(json_object_get(status, "balancers"),
					    read_report(entry));
	else if (starts_with(name, KEY_BACKENDS))
		bad = json_array_append_new(json_object_get(status, "backends"),
					    read_registration(entry, &err));
	else
		bad = membership_check(entry, &err);
	if (bad)
		json_array_append_new(json_object_get(status, "errors"),
				      etcd_printable(err.text, strlen(err.text)));
	return !bad;
}

/* Takes the reference to `history`. */
static json_t *build_status(json_t *entries, json_t *history)
{
	int64_t revision = membership_revision(entries);
	json_t *status =
		json_pack("{s:I,s:o,s:[],s:[],s:[],s:[]}", "revision", (json_int_t)revision,
			  "history", history, "balancers", "disagree", "backends", "errors");
	json_t *balancers = json_object_get(status, "balancers"), *item;
	const char *name;
	size_t i;

	json_object_foreach(entries, name, item)
		if (!add_entry(status, item) && !strcmp(name, KEY_SERVICES))
			revision = -1;
	agreement_mark(balancers, revision);
	json_array_foreach(balancers, i, item)
		if (json_is_false(json_object_get(item, "agrees")))
			json_array_append(json_object_get(status, "disagree"),
					  json_object_get(item, "node"));
	return status;
}

static void print_text(const char *before, int width, const char *text)
{
	json_t *safe = text ? etcd_printable(text, strlen(text)) : NULL;

	printf("%s%-*s", before, width, json_string_value(safe) ?: "?");
	json_decref(safe);
}

static void print_lines(const char *label, const json_t *list)
{
	for (size_t i = 0; i < json_array_size(list); i++) {
		print_text(label, 0, json_string_value(json_array_get(list, i)));
		putchar('\n');
	}
}

static void print_digests(json_t *digests)
{
	const char *name;
	size_t width = 0;
	json_t *digest;

	json_object_foreach(digests, name, digest)
		width = strlen(name) > width ? strlen(name) : width;
	json_object_foreach(digests, name, digest) {
		print_text("  ", width, name);
		print_text("  ", 0, json_string_value(digest));
		putchar('\n');
	}
}

static void print_balancer(const json_t *report)
{
	const json_t *differs = json_object_get(report, "differs"), *point;
	size_t i;

	printf("\n%s: revision %" PRId64, json_field_text(report, "node"),
	       etcd_number(report, "revision"));
	print_text(", release ", 0, json_field_text(report, "release"));
	json_array_foreach(differs, i, point)
		print_text(i ? ", " : ", DISAGREES on ", 0, json_string_value(point));
	putchar('\n');
	print_digests(json_object_get(report, "digests"));
	print_lines("  held: ", json_object_get(report, "held"));
	print_lines("  error: ", json_object_get(report, "errors"));
}

static void print_status(const json_t *status)
{
	const json_t *balancers = json_object_get(status, "balancers"), *item;
	size_t disagree = json_array_size(json_object_get(status, "disagree")), i;

	if (etcd_number(status, "revision"))
		printf("Published:  revision %" PRId64, etcd_number(status, "revision"));
	else
		printf("Published:  nothing");
	json_array_foreach(json_object_get(status, "history"), i, item)
		printf("%s%lld", i ? " " : "\nHistory:    ", json_integer_value(item));
	printf("\nRegistered: %zu\nBalancers:  %zu",
	       json_array_size(json_object_get(status, "backends")), json_array_size(balancers));
	if (disagree)
		printf(", %zu in disagreement", disagree);
	else if (json_array_size(balancers))
		printf(", in agreement");
	putchar('\n');
	print_lines("Bad value:  ", json_object_get(status, "errors"));
	json_array_foreach(balancers, i, item)
		print_balancer(item);
}

static int report(const struct cli_args *args, struct store *store)
{
	json_t *history, *status;
	struct error err;

	if (publication_list(store_session(store), &history, &err))
		return cli_fail("%s", err.text);
	status = build_status(store->entries, history);
	if (!status || cli_has(args, &cli_json_option))
		return cli_print_json(status);
	print_status(status);
	json_decref(status);
	return 0;
}

static int run_status(const struct cli_args *args)
{
	static const char *const names[] = { KEY_SERVICES, KEY_BACKENDS, KEY_BALANCERS, NULL };
	struct store store;
	int status = store_open(args, &store) ?: store_read(&store, names) ?: report(args, &store);

	store_close(&store);
	return status;
}

const struct cli_command command_fleet_status = {
	.name = "fleet status",
	.summary = "Show each balancer's revision and digests, and who disagrees",
	.options = (const struct cli_option *const[]){ &cli_config_option, &cli_json_option, NULL },
	.run = run_status,
};
