/* Routing rules that bear on balanced traffic. */
#include <linux/fib_rules.h>
#include <net/if_arp.h>
#include <string.h>

#include "doctor/checks.h"
#include "net/cover.h"

struct survey {
	struct doctor *doctor;
	bool warned[2 * CONFIG_MAX_INTERFACES]; /* by ingress */
	bool covered[2];                        /* IPv4, IPv6 */
};

static int note_rule(const struct nlmsghdr *message, void *context)
{
	const struct fib_rule_hdr *rule = mnl_nlmsg_get_payload(message);
	const struct nlattr *incoming = netlink_find(message, sizeof(*rule), FRA_IIFNAME);
	struct survey *survey = context;
	struct doctor *doctor = survey->doctor;
	uint8_t protocol = 0;

	netlink_copy(netlink_find(message, sizeof(*rule), FRA_PROTOCOL), &protocol, 1);
	survey->covered[rule->family == AF_INET6] |=
		protocol == COVER_PROTOCOL && rule->action == FR_ACT_BLACKHOLE;
	for (size_t i = 0; incoming && rule->action == FR_ACT_TO_TBL && i < doctor->ingress_count;
	     i++) {
		const char *name = doctor->ingresses[i].nic->name;

		if (survey->warned[i] || doctor->ingresses[i].nic->type == ARPHRD_LOOPBACK ||
		    strcmp(mnl_attr_get_str(incoming), name))
			continue;
		survey->warned[i] = true;
		finding(&doctor->findings, LEVEL_WARNING, "rule", name,
			"a rule sends its packets to table %u, but balanced ones follow the routes "
			"of this host's own, or a VRF's",
			netlink_u32(netlink_find(message, sizeof(*rule), FRA_TABLE)));
		finding_fix(&doctor->findings,
			    "ip rule add to BACKENDS_PREFIX table %u  # if the backends are "
			    "reached by that table",
			    netlink_u32(netlink_find(message, sizeof(*rule), FRA_TABLE)));
	}
	return MNL_CB_OK;
}

void doctor_check_rules(struct doctor *doctor)
{
	struct survey survey = { .doctor = doctor };
	struct fib_rule_hdr all = { 0 };
	struct netlink_request request;

	netlink_ask(doctor->nics.socket,
		    netlink_start(&request, RTM_GETRULE, NLM_F_DUMP, &all, sizeof(all)), note_rule,
		    &survey);
	for (int ipv6 = 0; !doctor->status && doctor->privileged && ipv6 < 2; ipv6++) {
		if (!survey.covered[ipv6])
			continue;
		finding(&doctor->findings, LEVEL_WARNING, "rule", "",
			"a daemon that was killed has left rules which keep this host from "
			"answering at IPv%d service addresses",
			ipv6 ? 6 : 4);
		finding_fix(&doctor->findings,
			    "ip -%d rule flush protocol %d  # a start does that too", ipv6 ? 6 : 4,
			    COVER_PROTOCOL);
	}
}
