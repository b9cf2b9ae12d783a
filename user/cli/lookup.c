/* `ringlb lookup`: who gets a client or a key. Answers are written piece by piece, without printf
 * or jansson, since a stream of keys gets millions a second. */
#include <stdio.h>
#include <string.h>

#include "cli/commands.h"
#include "cli/lookup_running.h"
#include "cli/table_args.h"
#include "lib/escape.h"
#include "lib/text.h"
#include "plan/keys/key_file.h"
#include "plan/keys/summary.h"

static const struct cli_option
	client_option = { "client", 0, "ADDRESS:PORT", "a client; IPv6 in brackets; repeats" },
	running_option = { "running", 0, NULL, "with --client: ask the daemon, not the file" },
	key_option = { "key", 0, "TEXT", "a key; repeats" },
	keys_option = { "keys", 0, "FILE", "keys, one a line; - is standard input" },
	replicas_option = { "replicas", 0, "N", "list N backends, in the order of takeover (1)" },
	zones_option = { "spread-zones", 0, NULL, "take each replica from another zone" },
	summary_option = { "summary", 0, NULL,
			   "with --keys: the load, and the hottest keys and slots" },
	top_option = { "top", 0, "N", "how many keys and slots the summary lists (10)" };

struct lookup {
	const struct service_table *table;
	const struct config *config;
	struct lb_hash_key hash_key;
	struct replicas *replicas;
	bool json;
	int width;
};

static void put(const char *text)
{
	fputs_unlocked(text, stdout);
}

static void put_number(uint32_t number, int width)
{
	char digits[16], *end = digits + sizeof(digits), *start = end;

	do
		*--start = '0' + number % 10;
	while (number /= 10);
	while (end - start < width)
		*--start = ' ';
	fwrite_unlocked(start, 1, end - start, stdout);
}

static void answer_json(const struct lookup *lookup, uint32_t slot, const uint16_t *list)
{
	put("{\"slot\": ");
	put_number(slot, 0);
	put(", \"backends\": [");
	for (size_t i = 0; i < replicas_count(lookup->replicas); i++) {
		put(i ? ", \"" : "\"");
		put(lookup->table->backends[list[i]].address);
		putc_unlocked('"', stdout);
	}
	put("], ");
}

static void answer_text(const struct lookup *lookup, uint32_t slot, const uint16_t *list)
{
	put_number(slot, 7);
	put(replicas_count(lookup->replicas) ? "  " : "  none  ");
	for (size_t i = 0; i < replicas_count(lookup->replicas); i++) {
		const char *address = lookup->table->backends[list[i]].address;

		put(address);
		for (int column = strlen(address); column < lookup->width + 2; column++)
			putc_unlocked(' ', stdout);
	}
}

/* `field` opens the JSON member that repeats the question. */
static void answer(const struct lookup *lookup, uint32_t slot, const char *field, const char *text,
		   size_t size)
{
	const uint16_t *list = replicas_of(lookup->replicas, slot);

	if (lookup->json) {
		answer_json(lookup, slot, list);
		put(field);
		escape_json(stdout, text, size);
		putc_unlocked('}', stdout);
	} else {
		answer_text(lookup, slot, list);
		fwrite_unlocked(text, 1, size, stdout);
	}
	putc_unlocked('\n', stdout);
}

static void answer_key(void *context, const char *key, size_t size)
{
	const struct lookup *lookup = context;

	answer(lookup, service_ring_key_slot(lookup->table->service, &lookup->hash_key, key, size),
	       "\"key\": ", key, size);
}

static bool serves_family(const struct config_service *service, int family)
{
	for (size_t i = 0; i < service->address_count; i++)
		if (service->addresses[i].family == family)
			return true;
	return false;
}

static bool is_left_out(const struct config_list *allow, const struct address *client)
{
	return allow->prefixes && !prefix_list_find(allow->prefixes, client);
}

static void warn_of_lists(const struct config *config, const struct config_service *service,
			  const struct address *client)
{
	const struct prefix *rule = prefix_list_find(config->deny.prefixes, client)
					    ?: prefix_list_find(service->deny.prefixes, client);

	if (rule)
		fprintf(stderr, "warning: %s is denied by %s\n", ADDRESS_TEXT(client),
			PREFIX_TEXT(rule));
	else if (is_left_out(&config->allow, client) || is_left_out(&service->allow, client))
		fprintf(stderr, "warning: %s is denied, since an allow list lacks it\n",
			ADDRESS_TEXT(client));
}

static int answer_client(const struct cli_args *args, const struct lookup *lookup, const char *text)
{
	const struct config_service *service = lookup->table->service;
	struct address client;
	uint16_t port = 0;

	if (address_parse_endpoint(text, &client, &port) &&
	    (service->hash_on != HASH_ON_CLIENT || address_parse(text, &client)))
		return cli_misuse(args,
				  "--client \"%s\" is not an address and a port, such as "
				  "198.51.100.7:40000 or [2001:db8::7]:40000",
				  text);
	address_unmap(&client); /* as a server on a dual-stack socket logs it */
	if (!serves_family(service, client.family))
		fprintf(stderr, "warning: service \"%s\" has no IPv%d address for %s to reach\n",
			service->name, client.family == AF_INET ? 4 : 6, text);
	warn_of_lists(lookup->config, service, &client);
	answer(lookup, service_ring_client_slot(service, &lookup->hash_key, &client, port),
	       "\"client\": ", text, strlen(text));
	return 0;
}

static int answer_arguments(const struct cli_args *args, struct lookup *lookup)
{
	int status = 0;

	for (size_t i = 0; !status && i < args->given_count; i++) {
		const struct cli_given *given = &args->given[i];

		if (given->option == &client_option)
			status = answer_client(args, lookup, given->value);
		else if (given->option == &key_option)
			answer_key(lookup, given->value, strlen(given->value));
	}
	return status;
}

static int answer_file(const struct cli_args *args, struct lookup *lookup)
{
	const char *path = cli_value(args, &keys_option);
	struct error err;
	uint64_t top = 10;
	int status = cli_optional_number(args, &top_option, 1, SUMMARY_MAX_TOP, &top);

	if (status)
		return status;
	if (cli_has(args, &summary_option))
		status = summary_print(&(struct summary_request){ lookup->table, &lookup->hash_key,
								  lookup->replicas, path, top,
								  lookup->json },
				       &err);
	else
		status = key_file_read(path, answer_key, lookup, &err);
	return status ? cli_fail("%s", err.text) : 0;
}

static bool has_zones(const struct config_service *service)
{
	for (size_t i = 0; i < service->backend_count; i++)
		if (service->backends[i].zone[0])
			return true;
	return false;
}

static int look_up(const struct cli_args *args, const struct config *config,
		   const struct service_table *table)
{
	struct lookup lookup = { .table = table,
				 .config = config,
				 .hash_key = service_ring_key(config->hash_key),
				 .json = cli_has(args, &cli_json_option),
				 .width = service_table_width(table) };
	uint64_t wanted = 1;
	int status = cli_optional_number(args, &replicas_option, 1, UINT32_MAX, &wanted);
	size_t usable;

	if (status)
		return status;
	if (cli_has(args, &zones_option) && !has_zones(table->service))
		return cli_fail(
			"%s: no backend of service \"%s\" has a zone; add `zone` to them, or "
			"leave out --spread-zones",
			cli_config_path(args), table->service->name);
	lookup.replicas = replicas_new(table, wanted, cli_has(args, &zones_option));
	if (!lookup.replicas)
		return cli_fail("out of memory");
	lookup_hint(args);
	usable = replicas_count(lookup.replicas);
	if (usable < wanted)
		fprintf(stderr, "warning: service \"%s\" has %zu usable backend%s\n",
			table->service->name, usable, plural(usable));
	status = cli_has(args, &keys_option) ? answer_file(args, &lookup)
					     : answer_arguments(args, &lookup);
	replicas_free(lookup.replicas);
	return status;
}

static int run_running(const struct cli_args *args)
{
	static const struct cli_option *const for_files[] = { &key_option,
							      &keys_option,
							      &replicas_option,
							      &zones_option,
							      &service_table_down_option,
							      &summary_option,
							      &top_option,
							      NULL };

	for (const struct cli_option *const *option = for_files; *option; option++)
		if (cli_has(args, *option))
			return cli_misuse(args, "--%s works on a file; leave it or --running out",
					  (*option)->name);
	if (!cli_has(args, &client_option))
		return cli_misuse(args, "--running needs --client");
	return lookup_running(args, &client_option);
}

static int run(const struct cli_args *args)
{
	if (cli_has(args, &running_option))
		return run_running(args);
	if (cli_has(args, &client_option) + cli_has(args, &key_option) +
		    cli_has(args, &keys_option) !=
	    1)
		return cli_misuse(args, "give one of --client, --key and --keys");
	if (cli_nth(args, &keys_option, 1))
		return cli_misuse(args, "--keys takes one file; pipe several into --keys -");
	if (cli_has(args, &summary_option) && !cli_has(args, &keys_option))
		return cli_misuse(args, "--summary needs --keys");
	if (cli_has(args, &top_option) && !cli_has(args, &summary_option))
		return cli_misuse(args, "--top needs --summary");
	return service_table_command(args, look_up);
}

const struct cli_command command_lookup = {
	.name = "lookup",
	.operands = "SERVICE",
	.least = 1,
	.most = 1,
	.summary = "Show who gets a client or a key",
	.details =
		"Prints a line for each: the slot, the backends, and the client or key. For a\n"
		"client this is where the XDP program sends a new flow; one that is on record,\n"
		"or has a QUIC server id, stays with its backend.\n\n"
		"With --running, the daemon says where it sends that client now: by its record,\n"
		"else by the table in force.",
	.options = (const struct cli_option *const[]){ &cli_config_option, &client_option,
						       &running_option, &key_option, &keys_option,
						       &replicas_option, &zones_option,
						       &service_table_down_option, &summary_option,
						       &top_option, &cli_json_option, NULL },
	.run = run,
};
