/* The `agent` commands, which run on a backend. */
#include <errno.h>
#include <net/if.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "cli/commands.h"
#include "config/agent_file.h"
#include "dataplane/agent.h"
#include "net/service_addresses.h"

static const struct cli_option address_option = { "address", 0, "ADDRESS",
						  "a service address; repeats" };
static const struct cli_option from_option = {
	"from", 0, "PREFIX", "the balancers, and for second chance the backends; repeats"
};
static const struct cli_option port_option = { "gue-port", 0, "PORT",
					       "GUE's UDP port (6080); repeats" };

static const struct cli_option file_option = { "config", 'c', "FILE",
					       "the backend's file (" AGENT_FILE_DEFAULT_PATH ")" };

static int print_agents(const struct cli_args *args, const char *interface);

/* With --json, a command that has succeeded prints what `agent status` does. */
static int finish(const struct cli_args *args, int status)
{
	return status || !cli_has(args, &cli_json_option) ? status : print_agents(args, NULL);
}

static int add_source(const struct cli_args *args, const char *text, struct agent_config *config)
{
	if (!address_parse_prefix(text, &config->sources[config->source_count++]))
		return 0;
	return cli_misuse(args, "--from \"%s\" is not an address, or a prefix such as 10.0.2.0/24",
			  text);
}

static int add_port(const struct cli_args *args, const char *text, struct agent_config *config)
{
	uint64_t port;

	if (cli_number(args, "--gue-port", text, 1, UINT16_MAX, &port))
		return EXIT_USAGE;
	for (size_t i = 0; i < config->gue_port_count; i++)
		if (config->gue_ports[i] == port)
			return 0;
	if (config->gue_port_count == AGENT_MAX_PORTS)
		return cli_misuse(args, "--gue-port %s is past the limit of %d ports", text,
				  AGENT_MAX_PORTS);
	config->gue_ports[config->gue_port_count++] = port;
	return 0;
}

static int read_options(const struct cli_args *args, struct agent_config *config)
{
	int status = 0;

	if (!cli_has(args, &address_option) || !cli_has(args, &from_option))
		return cli_misuse(args, "expected at least one --address and one --from");
	config->addresses = calloc(args->given_count, sizeof(*config->addresses));
	config->sources = calloc(args->given_count, sizeof(*config->sources));
	if (!config->addresses || !config->sources)
		return cli_fail("out of memory");
	for (size_t i = 0; !status && i < args->given_count; i++) {
		const struct cli_given *given = &args->given[i];

		if (given->option == &address_option)
			status = cli_address(args, "--address", given->value,
					     &config->addresses[config->address_count++]);
		else if (given->option == &from_option)
			status = add_source(args, given->value, config);
		else if (given->option == &port_option)
			status = add_port(args, given->value, config);
	}
	return status;
}

static void warn_unless_local(const struct address *address)
{
	int fd = socket(address->family, SOCK_DGRAM | SOCK_CLOEXEC, 0);
	struct sockaddr_storage local;
	socklen_t size = address_to_socket(address, 0, &local);

	if (fd < 0)
		return;
	if (bind(fd, (struct sockaddr *)&local, size) && errno == EADDRNOTAVAIL)
		fprintf(stderr,
			"warning: this host will drop packets for %s until it has that address: "
			"`ip address add %s dev lo`\n",
			ADDRESS_TEXT(address), ADDRESS_TEXT(address));
	close(fd);
}

static bool holds(const void *items, size_t count, const void *item, size_t size)
{
	for (size_t i = 0; i < count; i++)
		if (!memcmp((const char *)items + i * size, item, size))
			return true;
	return false;
}

#define HOLDS(items, count, item) holds(items, count, &(item), sizeof(item))

static void tell_what_went(const char *interface, const struct agent_config *old,
			   const struct agent_config *new)
{
	for (size_t i = 0; i < old->address_count; i++)
		if (!HOLDS(new->addresses, new->address_count, old->addresses[i]))
			fprintf(stderr, "%s: no longer unwraps packets for %s\n", interface,
				ADDRESS_TEXT(&old->addresses[i]));
	for (size_t i = 0; i < old->source_count; i++)
		if (!HOLDS(new->sources, new->source_count, old->sources[i]))
			fprintf(stderr, "%s: no longer lists %s as a source\n", interface,
				PREFIX_TEXT(&old->sources[i]));
	for (size_t i = 0; i < old->gue_port_count; i++)
		if (!HOLDS(new->gue_ports, new->gue_port_count, old->gue_ports[i]))
			fprintf(stderr, "%s: no longer unwraps GUE on port %u\n", interface,
				old->gue_ports[i]);
}

static int attach(const char *pin_dir, const char *interface, const struct agent_config *config)
{
	struct agent_report old = { 0 }, new = { 0 };
	struct error err;
	bool replaces = !agent_inspect(pin_dir, interface, &old, &err);
	int status = agent_attach(pin_dir, interface, config, &err) ? cli_fail("%s", err.text) : 0;

	if (!status && replaces && !agent_inspect(pin_dir, interface, &new, &err)) {
		fprintf(stderr, "%s: replaced the agent that was attached, program %u\n", interface,
			old.prog_id);
		tell_what_went(interface, &old.config, &new.config);
	}
	agent_config_free(&new.config);
	agent_config_free(&old.config);
	return status;
}

static int run_attach(const struct cli_args *args)
{
	struct agent_config config = { 0 };
	int status = read_options(args, &config);

	if (!status)
		status = attach(args->pin_dir, args->operands[0], &config);
	for (size_t i = 0; !status && i < config.address_count; i++)
		warn_unless_local(&config.addresses[i]);
	agent_config_free(&config);
	return finish(args, status);
}

static void tell_removal(const struct address *address)
{
	fprintf(stderr, "lo: removed %s, which the file no longer lists\n", ADDRESS_TEXT(address));
}

static int set_up(const struct cli_args *args, const struct agent_file *file)
{
	struct agent_config config = { .addresses = file->addresses,
				       .address_count = file->address_count,
				       .sources = file->sources,
				       .source_count = file->source_count,
				       .gue_port_count = file->gue_port_count };
	struct error err;
	int status = 0;

	memcpy(config.gue_ports, file->gue_ports, sizeof(config.gue_ports));
	for (size_t i = 0; i < file->interface_count; i++)
		if (!if_nametoindex(file->interfaces[i]))
			return cli_fail("%s: no such interface; `ip link` lists them",
					file->interfaces[i]);
	if (service_addresses_hold(file->addresses, file->address_count, tell_removal, &err))
		return cli_fail("%s", err.text);
	for (size_t i = 0; !status && i < file->interface_count; i++)
		status = attach(args->pin_dir, file->interfaces[i], &config);
	return status;
}

static int run_setup(const struct cli_args *args)
{
	const char *path = cli_value(args, &file_option) ?: AGENT_FILE_DEFAULT_PATH;
	struct agent_file file;
	struct error err;
	int status =
		agent_file_load(path, &file, &err) ? cli_fail("%s", err.text) : set_up(args, &file);

	agent_file_free(&file);
	return finish(args, status);
}

static int run_detach(const struct cli_args *args)
{
	struct error err;

	return agent_detach(args->pin_dir, args->operands[0], &err) ? cli_fail("%s", err.text)
								    : finish(args, 0);
}

static json_t *describe(const char *interface, const struct agent_report *report)
{
	json_t *addresses = json_array(), *sources = json_array(), *ports = json_array();
	const struct agent_config *config = &report->config;
	json_t *packets = json_object();

	for (size_t i = 0; i < config->address_count; i++)
		json_array_append_new(addresses, json_string(ADDRESS_TEXT(&config->addresses[i])));
	for (size_t i = 0; i < config->source_count; i++)
		json_array_append_new(
			sources, json_sprintf("%s/%u", ADDRESS_TEXT(&config->sources[i].address),
					      config->sources[i].length));
	for (size_t i = 0; i < config->gue_port_count; i++)
		json_array_append_new(ports, json_integer(config->gue_ports[i]));
	for (int outcome = 0; outcome < AGENT_OUTCOME_COUNT; outcome++)
		json_object_set_new(packets, agent_outcome_name(outcome),
				    json_integer(report->packets[outcome]));
	return json_pack("{ss sI so so so so}", "name", interface, "prog_id",
			 (json_int_t)report->prog_id, "addresses", addresses, "from", sources,
			 "gue_ports", ports, "packets", packets);
}

static int add_interface(const char *pin_dir, const char *interface, json_t *agents,
			 struct error *err)
{
	struct agent_report report;
	int result = agent_inspect(pin_dir, interface, &report, err);

	if (result)
		return result;
	json_array_append_new(agents, describe(interface, &report));
	agent_config_free(&report.config);
	return 0;
}

static int add_every_interface(const char *pin_dir, json_t *agents, struct error *err)
{
	struct if_nameindex *all = if_nameindex();
	int result = 0;

	if (!all)
		return error_system(err, -errno, "cannot list the interfaces");
	for (const struct if_nameindex *one = all; !result && one->if_name; one++) {
		result = add_interface(pin_dir, one->if_name, agents, err);
		if (result == -ENOENT || result == -ENODEV)
			result = 0;
	}
	if_freenameindex(all);
	return result;
}

static void print_row(const char *title, json_t *values)
{
	json_t *value;
	size_t i;

	printf("  %-14s", title);
	json_array_foreach(values, i, value) {
		if (json_is_string(value))
			printf(" %s", json_string_value(value));
		else
			printf(" %lld", json_integer_value(value));
	}
	putchar('\n');
}

static void print_agent(json_t *agent)
{
	const char *outcome;
	json_t *packets;

	printf("%s: program %lld\n", json_field_text(agent, "name"),
	       json_field_number(agent, "prog_id"));
	print_row("addresses", json_object_get(agent, "addresses"));
	print_row("from", json_object_get(agent, "from"));
	print_row("GUE ports", json_object_get(agent, "gue_ports"));
	json_object_foreach(json_object_get(agent, "packets"), outcome, packets)
		printf("  %-14s %lld\n", outcome, json_integer_value(packets));
}

static int print_agents(const struct cli_args *args, const char *interface)
{
	json_t *agents = json_array();
	struct error err;

	if (interface ? add_interface(args->pin_dir, interface, agents, &err)
		      : add_every_interface(args->pin_dir, agents, &err)) {
		json_decref(agents);
		return cli_fail("%s", err.text);
	}
	if (cli_has(args, &cli_json_option))
		return cli_print_json(json_pack("{so}", "interfaces", agents));
	if (!json_array_size(agents))
		puts("No agent is attached.");
	for (size_t i = 0; i < json_array_size(agents); i++)
		print_agent(json_array_get(agents, i));
	json_decref(agents);
	return 0;
}

static int run_status(const struct cli_args *args)
{
	return print_agents(args, args->operand_count ? args->operands[0] : NULL);
}

const struct cli_command command_agent_setup = {
	.name = "agent setup",
	.summary = "On a backend, set up all that direct return needs, from a file",
	.details = "Puts the service addresses on lo, keeps the host from answering ARP for them, "
		   "and\n"
		   "attaches the agent to the file's interfaces. Run it again after a change of "
		   "the file.\n"
		   "The unit ringlb-agent.service runs it at boot.",
	.options = (const struct cli_option *const[]){ &file_option, &cli_json_option, NULL },
	.run = run_setup,
};

const struct cli_command command_agent_attach = {
	.name = "agent attach",
	.operands = "IFACE",
	.least = 1,
	.most = 1,
	.summary = "On a backend, unwrap the balancers' tunnels",
	.details =
		"Unwraps IP in IP and GUE that come from a --from prefix and carry a packet for "
		"an\n"
		"--address. No process stays. Run it again to change the lists or to upgrade: no\n"
		"packet is lost, and the counters go on.",
	.options = (const struct cli_option *const[]){ &address_option, &from_option, &port_option,
						       &cli_json_option, NULL },
	.run = run_attach,
};

const struct cli_command command_agent_detach = {
	.name = "agent detach",
	.operands = "IFACE",
	.least = 1,
	.most = 1,
	.summary = "On a backend, stop unwrapping",
	.options = cli_json_only,
	.run = run_detach,
};

const struct cli_command command_agent_status = {
	.name = "agent status",
	.operands = "[IFACE]",
	.most = 1,
	.summary = "On a backend, show the agent's lists and packet counts",
	.options = (const struct cli_option *const[]){ &cli_json_option, NULL },
	.run = run_status,
};
