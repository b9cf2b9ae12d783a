/* Whether something on a backend unwraps the tunnel: the agent, or else the kernel's receivers. */
#include <errno.h>
#include <event2/buffer.h>
#include <netinet/in.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "dataplane/agent.h"
#include "doctor/backend.h"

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

static bool agent_takes(const struct agent_config *agent, const struct duty *duty)
{
	return has_address(agent, &duty->address) && has_source(agent, duty) &&
	       has_port(agent, duty);
}

/* `options` is a set, kept as the keys of an object. */
static void add_option(json_t *options, const char *name, const char *value)
{
	char option[128];

	snprintf(option, sizeof(option), " --%s %s", name, value);
	json_object_set_new(options, option, json_true());
}

static void add_port(json_t *options, uint16_t port)
{
	char text[8];

	snprintf(text, sizeof(text), "%u", port);
	add_option(options, "gue-port", text);
}

static void add_present(json_t *options, const struct agent_config *agent)
{
	char prefix[ADDRESS_TEXT_SIZE + 4];

	for (size_t i = 0; i < agent->address_count; i++)
		add_option(options, "address", ADDRESS_TEXT(&agent->addresses[i]));
	for (size_t i = 0; i < agent->source_count; i++) {
		snprintf(prefix, sizeof(prefix), "%s/%u", ADDRESS_TEXT(&agent->sources[i].address),
			 agent->sources[i].length);
		add_option(options, "from", prefix);
	}
	for (size_t i = 0; i < agent->gue_port_count; i++)
		add_port(options, agent->gue_ports[i]);
}

static void add_needed(json_t *options, const struct agent_config *agent, const struct duty *duty)
{
	const char *unknown =
		duty->outer_family == AF_INET ? "BALANCERS_PREFIX" : "BALANCERS_IPV6_PREFIX";

	add_option(options, "address", ADDRESS_TEXT(&duty->address));
	if (!has_source(agent, duty))
		add_option(options, "from",
			   duty->balancer.family ? ADDRESS_TEXT(&duty->balancer) : unknown);
	if (duty->forward == FORWARD_GUE)
		add_port(options, duty->gue_port);
}

/* `agent attach` replaces the lists, so the command repeats what the agent has and what earlier
 * fixes have added. `more` ends it. */
static void fix_agent(struct backend_host *host, const struct agent_config *agent,
		      const struct duty *duty, const char *more)
{
	json_t *options = json_object(), *unused;
	struct evbuffer *text = evbuffer_new();
	const char *option;

	item_set_obtain(&host->lacking, duty, sizeof(*duty));
	add_present(options, agent);
	for (size_t i = 0; i < host->lacking.count; i++)
		if (((const struct duty *)host->lacking.items[i])->nic == duty->nic)
			add_needed(options, agent, host->lacking.items[i]);
	if (text) {
		json_object_foreach(options, option, unused)
			evbuffer_add(text, option, strlen(option));
		evbuffer_add(text, more, strlen(more) + 1);
		finding_fix(&host->doctor->findings, "ringlb agent attach %s%s",
			    SHELL_WORD(duty->nic->name), (const char *)evbuffer_pullup(text, -1));
		evbuffer_free(text);
	}
	json_decref(options);
}

static void check_refusals(struct backend_host *host, const struct agent_report *agent,
			   const struct duty *duty)
{
	unsigned long long refused = agent->packets[AGENT_WRONG_SOURCE];

	if (!refused || duty->balancer.family ||
	    !backend_is_news(host, "refusals %s", duty->nic->name))
		return;
	finding(&host->doctor->findings,
		agent->packets[AGENT_DELIVERED] ? LEVEL_NOTE : LEVEL_WARNING, "tunnel",
		duty->nic->name,
		"the agent has refused %llu packets from outside its --from; give doctor a --from "
		"to "
		"check one balancer",
		refused);
	fix_agent(host, &agent->config, duty, " --from BALANCERS_PREFIX");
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
	fix_agent(host, agent, duty, "");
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

static void check_receiver(struct backend_host *host, const struct nic *device,
			   const struct duty *duty)
{
	uint8_t inner = duty->address.family == AF_INET ? IPPROTO_IPIP : IPPROTO_IPV6;
	const char *address = ADDRESS_TEXT(&duty->address);
	struct findings *out = &host->doctor->findings;
	bool ipv4 = duty->outer_family == AF_INET;

	if (!device->up) {
		finding(out, LEVEL_ERROR, "tunnel", address, "%s is down, and no agent is attached",
			device->name);
		finding_fix(out, "ip link set dev %s up", SHELL_WORD(device->name));
	} else if (device->tunnel_protocol && device->tunnel_protocol != inner) {
		finding(out, LEVEL_ERROR, "tunnel", address, "%s takes only the other family",
			device->name);
		finding_fix(out, "ip -6 tunnel change %s mode any", SHELL_WORD(device->name));
	} else if (duty->forward == FORWARD_GUE && !has_fou(duty)) {
		finding(out, LEVEL_ERROR, "tunnel", address, "nothing takes GUE on UDP port %u",
			duty->gue_port);
		finding_fix(out, "modprobe fou%s && ip fou add port %u gue%s", ipv4 ? "" : "6",
			    duty->gue_port, ipv4 ? "" : " -6");
	} else if (duty->second_chance) {
		finding(out, LEVEL_WARNING, "tunnel", address,
			"%s unwraps gue, but only the agent gives a second chance", device->name);
		fix_agent(host, &(struct agent_config){ 0 }, duty, "");
	} else {
		finding(out, LEVEL_OK, "tunnel", address, "%s unwraps %s", device->name,
			config_forward_names[duty->forward]);
	}
}

static void report_absence(struct backend_host *host, const struct duty *duty)
{
	finding(&host->doctor->findings, LEVEL_ERROR, "tunnel", ADDRESS_TEXT(&duty->address),
		"nothing unwraps %s: %s has no agent, and there is no tunnel device (none is "
		"needed "
		"with --forward l2)",
		config_forward_names[duty->forward], duty->nic->name);
	fix_agent(host, &(struct agent_config){ 0 }, duty, "");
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
		bool its_own = agent_takes(&agent.config, duty) || !device || !device->up;

		if (news && its_own)
			check_agent(host, &agent, duty);
		agent_config_free(&agent.config);
		if (its_own)
			return duty->nic;
	}
	if (news && result && result != -ENOENT)
		finding(out, LEVEL_NOTE, "tunnel", address, "not checked: %s", err.text);
	else if (news && device)
		check_receiver(host, device, duty);
	else if (news)
		report_absence(host, duty);
	return device;
}
