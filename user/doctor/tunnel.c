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

const char *doctor_source_text(const struct address *first, uint8_t host_bits,
			       char text[PREFIX_TEXT_SIZE])
{
	const struct prefix prefix = { *first, 8 * address_size(first) - host_bits };

	return host_bits ? prefix_format(&prefix, text) : address_format(first, text);
}

static bool covers(const struct prefix *prefix, const struct expected_service *expected)
{
	return prefix_contains(prefix, &expected->balancer) &&
	       prefix->length + expected->balancer_host_bits <=
		       8 * (int)address_size(&expected->balancer);
}

/* Where the balancer is unknown, any prefix of the tunnel's family will do. */
static bool has_source(const struct agent_config *agent, const struct expected_service *expected)
{
	for (size_t i = 0; i < agent->source_count; i++)
		if (agent->sources[i].address.family == expected->outer_family &&
		    (!expected->balancer.family || covers(&agent->sources[i], expected)))
			return true;
	return false;
}

static bool has_port(const struct agent_config *agent, const struct expected_service *expected)
{
	for (size_t i = 0; i < agent->gue_port_count; i++)
		if (agent->gue_ports[i] == expected->gue_port)
			return true;
	return !forward_mode(expected->forward)->over_udp ||
	       (!agent->gue_port_count && expected->gue_port == CONFIG_DEFAULT_GUE_PORT);
}

static bool agent_takes(const struct agent_config *agent, const struct expected_service *expected)
{
	return has_address(agent, &expected->address) && has_source(agent, expected) &&
	       has_port(agent, expected);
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
	for (size_t i = 0; i < agent->address_count; i++)
		add_option(options, "address", ADDRESS_TEXT(&agent->addresses[i]));
	for (size_t i = 0; i < agent->source_count; i++)
		add_option(options, "from", PREFIX_TEXT(&agent->sources[i]));
	for (size_t i = 0; i < agent->gue_port_count; i++)
		add_port(options, agent->gue_ports[i]);
}

static void add_needed(json_t *options, const struct agent_config *agent,
		       const struct expected_service *expected)
{
	const char *unknown =
		expected->outer_family == AF_INET ? "BALANCERS_PREFIX" : "BALANCERS_IPV6_PREFIX";

	add_option(options, "address", ADDRESS_TEXT(&expected->address));
	if (!has_source(agent, expected))
		add_option(options, "from",
			   expected->balancer.family
				   ? SOURCE_TEXT(&expected->balancer, expected->balancer_host_bits)
				   : unknown);
	if (forward_mode(expected->forward)->over_udp)
		add_port(options, expected->gue_port);
}

/* `agent attach` replaces the lists, so the command repeats what the agent has and what earlier
 * fixes have added. `more` ends it. */
static void fix_agent(struct backend_host *host, const struct agent_config *agent,
		      const struct expected_service *expected, const char *more)
{
	json_t *options = json_object(), *unused;
	struct evbuffer *text = evbuffer_new();
	const char *option;

	item_set_obtain(&host->lacking, expected, sizeof(*expected));
	add_present(options, agent);
	for (size_t i = 0; i < host->lacking.count; i++)
		if (((const struct expected_service *)host->lacking.items[i])->nic == expected->nic)
			add_needed(options, agent, host->lacking.items[i]);
	if (text) {
		json_object_foreach(options, option, unused)
			evbuffer_add(text, option, strlen(option));
		evbuffer_add(text, more, strlen(more) + 1);
		finding_fix(&host->doctor->findings, "ringlb agent attach %s%s",
			    SHELL_WORD(expected->nic->name),
			    (const char *)evbuffer_pullup(text, -1));
		evbuffer_free(text);
	}
	json_decref(options);
}

static void check_refusals(struct backend_host *host, const struct agent_report *agent,
			   const struct expected_service *expected)
{
	unsigned long long refused = agent->packets[AGENT_WRONG_SOURCE];

	if (!refused || expected->balancer.family ||
	    !backend_is_news(host, "refusals %s", expected->nic->name))
		return;
	finding(&host->doctor->findings,
		agent->packets[AGENT_DELIVERED] ? LEVEL_NOTE : LEVEL_WARNING, "tunnel",
		expected->nic->name,
		"the agent has refused %llu packets from outside its --from; give doctor a --from "
		"to "
		"check one balancer",
		refused);
	fix_agent(host, &agent->config, expected, " --from BALANCERS_PREFIX");
}

static void check_agent(struct backend_host *host, const struct agent_report *report,
			const struct expected_service *expected)
{
	const struct agent_config *agent = &report->config;
	const char *address = ADDRESS_TEXT(&expected->address), *name = expected->nic->name;
	struct findings *out = &host->doctor->findings;

	if (!has_address(agent, &expected->address)) {
		finding(out, LEVEL_ERROR, "tunnel", address, "the agent on %s lacks this --address",
			name);
	} else if (!has_source(agent, expected)) {
		finding(out, LEVEL_ERROR, "tunnel", address, "the agent on %s has no --from for %s",
			name,
			expected->balancer.family
				? SOURCE_TEXT(&expected->balancer, expected->balancer_host_bits)
			: expected->outer_family == AF_INET ? "IPv4 tunnels"
							    : "IPv6 tunnels");
	} else if (!has_port(agent, expected)) {
		finding(out, LEVEL_ERROR, "tunnel", address, "the agent on %s lacks --gue-port %u",
			name, expected->gue_port);
	} else {
		finding(out, LEVEL_OK, "tunnel", address, "the agent on %s unwraps %s", name,
			forward_mode(expected->forward)->name);
		check_refusals(host, report, expected);
		return;
	}
	fix_agent(host, agent, expected, "");
}

/* The kernel's device for this pair of families; one that is up, if there is one. */
static const struct nic *find_receiver(const struct nics *nics,
				       const struct expected_service *expected)
{
	const char *kind = expected->outer_family == AF_INET6    ? "ip6tnl"
			   : expected->address.family == AF_INET ? "ipip"
								 : "sit";
	const struct nic *found = NULL;

	for (size_t i = 0; i < nics->set.count; i++) {
		const struct nic *nic = nics->set.items[i];

		if (!strcmp(nic->kind, kind) && (!found || (nic->up && !found->up)))
			found = nic;
	}
	return found;
}

static bool has_fou(const struct expected_service *expected)
{
	return listeners_include(
		PROTOCOL_UDP, &(struct address){ .family = expected->outer_family },
		&(struct config_range){ expected->gue_port, expected->gue_port }, 1);
}

static void check_receiver(struct backend_host *host, const struct nic *device,
			   const struct expected_service *expected)
{
	uint8_t inner = expected->address.family == AF_INET ? IPPROTO_IPIP : IPPROTO_IPV6;
	const char *address = ADDRESS_TEXT(&expected->address);
	struct findings *out = &host->doctor->findings;
	bool ipv4 = expected->outer_family == AF_INET;

	if (!device->up) {
		finding(out, LEVEL_ERROR, "tunnel", address, "%s is down, and no agent is attached",
			device->name);
		finding_fix(out, "ip link set dev %s up", SHELL_WORD(device->name));
	} else if (device->tunnel_protocol && device->tunnel_protocol != inner) {
		finding(out, LEVEL_ERROR, "tunnel", address, "%s takes only the other family",
			device->name);
		finding_fix(out, "ip -6 tunnel change %s mode any", SHELL_WORD(device->name));
	} else if (forward_mode(expected->forward)->over_udp && !has_fou(expected)) {
		finding(out, LEVEL_ERROR, "tunnel", address, "nothing takes GUE on UDP port %u",
			expected->gue_port);
		finding_fix(out, "modprobe fou%s && ip fou add port %u gue%s", ipv4 ? "" : "6",
			    expected->gue_port, ipv4 ? "" : " -6");
	} else if (expected->second_chance) {
		finding(out, LEVEL_WARNING, "tunnel", address,
			"%s unwraps gue, but only the agent gives a second chance", device->name);
		fix_agent(host, &(struct agent_config){ 0 }, expected, "");
	} else {
		finding(out, LEVEL_OK, "tunnel", address, "%s unwraps %s", device->name,
			forward_mode(expected->forward)->name);
	}
}

static void report_absence(struct backend_host *host, const struct expected_service *expected)
{
	finding(&host->doctor->findings, LEVEL_ERROR, "tunnel", ADDRESS_TEXT(&expected->address),
		"nothing unwraps %s: %s has no agent, and there is no tunnel device (none is "
		"needed "
		"with --forward l2)",
		forward_mode(expected->forward)->name, expected->nic->name);
	fix_agent(host, &(struct agent_config){ 0 }, expected, "");
}

const struct nic *backend_check_tunnel(struct backend_host *host,
				       const struct expected_service *expected)
{
	const struct nic *device = find_receiver(&host->doctor->nics, expected);
	const char *address = ADDRESS_TEXT(&expected->address);
	struct findings *out = &host->doctor->findings;
	bool news = backend_is_news(host, "tunnel %s %s %d %d %u %d", address, expected->nic->name,
				    expected->outer_family, expected->forward, expected->gue_port,
				    expected->second_chance);
	struct agent_report agent;
	struct error err;
	int result = agent_inspect(host->doctor->pin_dir, expected->nic->name, &agent, &err);

	/* What the agent does not know it leaves to the kernel. */
	if (!result) {
		bool its_own = agent_takes(&agent.config, expected) || !device || !device->up;

		if (news && its_own)
			check_agent(host, &agent, expected);
		agent_config_free(&agent.config);
		if (its_own)
			return expected->nic;
	}
	if (news && result && result != -ENOENT)
		finding(out, LEVEL_NOTE, "tunnel", address, "not checked: %s", err.text);
	else if (news && device)
		check_receiver(host, device, expected);
	else if (news)
		report_absence(host, expected);
	return device;
}
