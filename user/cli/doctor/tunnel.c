/* Whether something on a backend unwraps the tunnel: the agent, or else the kernel's receivers. */
#include <errno.h>
#include <netinet/in.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "cli/doctor/backend.h"
#include "dataplane/agent.h"

static bool has_address(const struct agent_config *agent, const struct address *address)
{
	for (size_t i = 0; i < agent->address_count; i++)
		if (address_equal(&agent->addresses[i], address))
			return true;
	return false;
}

static bool covers(const struct prefix *prefix, const struct address *address)
{
	for (int bit = 0; bit < prefix->length; bit++)
		if ((prefix->address.bytes[bit / 8] ^ address->bytes[bit / 8]) & 0x80 >> bit % 8)
			return false;
	return true;
}

/* Where the balancer is unknown, any prefix of the tunnel's family will do. */
static bool has_source(const struct agent_config *agent, const struct duty *duty)
{
	for (size_t i = 0; i < agent->source_count; i++)
		if (agent->sources[i].address.family == duty->outer_family &&
		    (!duty->balancer.family || covers(&agent->sources[i], &duty->balancer)))
			return true;
	return false;
}

static bool has_port(const struct agent_config *agent, const struct duty *duty)
{
	for (size_t i = 0; i < agent->gue_port_count; i++)
		if (agent->gue_ports[i] == duty->gue_port)
			return true;
	return duty->forward != FORWARD_GUE ||
	       (!agent->gue_port_count && duty->gue_port == CONFIG_DEFAULT_GUE_PORT);
}

/* `agent attach` replaces the lists, so the command repeats what the agent has. */
static void fix_agent(struct findings *out, const struct agent_config *agent,
		      const struct duty *duty, bool lacks_source)
{
	char *words = NULL;
	size_t size;
	FILE *text = open_memstream(&words, &size);

	if (!text)
		return;
	for (size_t i = 0; i < agent->address_count; i++)
		fprintf(text, " --address %s", ADDRESS_TEXT(&agent->addresses[i]));
	if (!has_address(agent, &duty->address))
		fprintf(text, " --address %s", ADDRESS_TEXT(&duty->address));
	for (size_t i = 0; i < agent->source_count; i++)
		fprintf(text, " --from %s/%u", ADDRESS_TEXT(&agent->sources[i].address),
			agent->sources[i].length);
	if (lacks_source)
		fprintf(text, " --from %s",
			duty->balancer.family ? ADDRESS_TEXT(&duty->balancer) : "BALANCERS_PREFIX");
	for (size_t i = 0; i < agent->gue_port_count; i++)
		fprintf(text, " --gue-port %u", agent->gue_ports[i]);
	if (!has_port(agent, duty))
		fprintf(text, " --gue-port %u", duty->gue_port);
	if (!fclose(text))
		finding_fix(out, "ringlb agent attach %s%s", SHELL_WORD(duty->nic->name), words);
	free(words);
}

static void check_refusals(struct backend_host *host, const struct agent_report *agent,
			   const struct duty *duty)
{
	unsigned long long refused = agent->packets[AGENT_WRONG_SOURCE];

	if (!refused || duty->balancer.family ||
	    !backend_is_news(host, "refusals %s", duty->nic->name))
		return;
	finding(&host->doctor->findings, LEVEL_WARNING, "tunnel", duty->nic->name,
		"the agent has refused %llu packets from outside its --from; give doctor a --from "
		"to "
		"check one balancer",
		refused);
	fix_agent(&host->doctor->findings, &agent->config, duty, true);
}

static void check_agent(struct backend_host *host, const struct agent_report *report,
			const struct duty *duty)
{
	const struct agent_config *agent = &report->config;
	const char *address = ADDRESS_TEXT(&duty->address), *name = duty->nic->name;
	struct findings *out = &host->doctor->findings;

	if (!has_address(agent, &duty->address)) {
		finding(out, LEVEL_ERROR, "tunnel", address, "the agent on %s lacks this --address",
			name);
	} else if (!has_source(agent, duty)) {
		finding(out, LEVEL_ERROR, "tunnel", address, "the agent on %s has no --from for %s",
			name,
			duty->balancer.family           ? ADDRESS_TEXT(&duty->balancer)
			: duty->outer_family == AF_INET ? "IPv4 tunnels"
							: "IPv6 tunnels");
	} else if (!has_port(agent, duty)) {
		finding(out, LEVEL_ERROR, "tunnel", address, "the agent on %s lacks --gue-port %u",
			name, duty->gue_port);
	} else {
		finding(out, LEVEL_OK, "tunnel", address, "the agent on %s unwraps %s", name,
			config_forward_names[duty->forward]);
		check_refusals(host, report, duty);
		return;
	}
	fix_agent(out, agent, duty, !has_source(agent, duty));
}

/* The kernel's device for this pair of families; one that is up, if there is one. */
static const struct nic *find_receiver(const struct nics *nics, const struct duty *duty)
{
	const char *kind = duty->outer_family == AF_INET6    ? "ip6tnl"
			   : duty->address.family == AF_INET ? "ipip"
							     : "sit";
	const struct nic *found = NULL;

	for (size_t i = 0; i < nics->set.count; i++) {
		const struct nic *nic = nics->set.items[i];

		if (!strcmp(nic->kind, kind) && (!found || (nic->up && !found->up)))
			found = nic;
	}
	return found;
}

static bool has_fou(const struct duty *duty)
{
	return listeners_include(PROTOCOL_UDP, &(struct address){ .family = duty->outer_family },
				 &(struct config_range){ duty->gue_port, duty->gue_port }, 1);
}

static void check_receiver(struct findings *out, const struct nic *device, const struct duty *duty)
{
	uint8_t inner = duty->address.family == AF_INET ? IPPROTO_IPIP : IPPROTO_IPV6;
	const char *address = ADDRESS_TEXT(&duty->address);
	bool ipv4 = duty->outer_family == AF_INET;

	if (!device->up) {
		finding(out, LEVEL_ERROR, "tunnel", address, "%s is down, and no agent is attached",
			device->name);
		finding_fix(out, "ip link set dev %s up", SHELL_WORD(device->name));
	} else if (device->tunnel_protocol && device->tunnel_protocol != inner) {
		finding(out, LEVEL_ERROR, "tunnel", address, "%s takes only the other family",
			device->name);
		finding_fix(out, "ip link set dev %s type ip6tnl mode any",
			    SHELL_WORD(device->name));
	} else if (duty->forward == FORWARD_GUE && !has_fou(duty)) {
		finding(out, LEVEL_ERROR, "tunnel", address, "nothing takes GUE on UDP port %u",
			duty->gue_port);
		finding_fix(out, "modprobe fou%s && ip fou add port %u gue%s", ipv4 ? "" : "6",
			    duty->gue_port, ipv4 ? "" : " -6");
	} else if (duty->second_chance) {
		finding(out, LEVEL_WARNING, "tunnel", address,
			"%s unwraps gue, but only the agent gives a second chance", device->name);
		fix_agent(out, &(struct agent_config){ 0 }, duty, true);
	} else {
		finding(out, LEVEL_OK, "tunnel", address, "%s unwraps %s", device->name,
			config_forward_names[duty->forward]);
	}
}

static void report_absence(struct findings *out, const struct duty *duty)
{
	finding(out, LEVEL_ERROR, "tunnel", ADDRESS_TEXT(&duty->address),
		"nothing unwraps %s: %s has no agent, and there is no tunnel device (none is "
		"needed "
		"with --forward l2)",
		config_forward_names[duty->forward], duty->nic->name);
	fix_agent(out, &(struct agent_config){ 0 }, duty, true);
}

const struct nic *backend_check_tunnel(struct backend_host *host, const struct duty *duty)
{
	const struct nic *device = find_receiver(&host->doctor->nics, duty);
	const char *address = ADDRESS_TEXT(&duty->address);
	struct findings *out = &host->doctor->findings;
	bool news = backend_is_news(host, "tunnel %s %s %d %d %u %d", address, duty->nic->name,
				    duty->outer_family, duty->forward, duty->gue_port,
				    duty->second_chance);
	struct agent_report agent;
	struct error err;
	int result = agent_inspect(host->doctor->pin_dir, duty->nic->name, &agent, &err);

	/* What the agent does not know it leaves to the kernel. */
	if (!result) {
		bool its_own = has_address(&agent.config, &duty->address) || !device || !device->up;

		if (news && its_own)
			check_agent(host, &agent, duty);
		agent_config_free(&agent.config);
		if (its_own)
			return duty->nic;
	}
	if (news && result && result != -ENOENT)
		finding(out, LEVEL_NOTE, "tunnel", address, "not checked: %s", err.text);
	else if (news && device)
		check_receiver(out, device, duty);
	else if (news)
		report_absence(out, duty);
	return device;
}
