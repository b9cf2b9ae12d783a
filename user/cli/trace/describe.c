#include "cli/trace/describe.h"

#include <inttypes.h>
#include <netinet/in.h>
#include <stdio.h>
#include <time.h>

#include "dataplane/guard/guard.h"

enum {
	BILLION = 1000000000
};

struct words {
	char text[sizeof("ip/255")];
};

static struct words protocol_name(uint8_t protocol)
{
	struct words words;

	if (protocol == IPPROTO_TCP || protocol == IPPROTO_UDP)
		return protocol == IPPROTO_TCP ? (struct words){ "tcp" } : (struct words){ "udp" };
	if (protocol == IPPROTO_ICMP || protocol == IPPROTO_ICMPV6)
		return (struct words){ "icmp" };
	snprintf(words.text, sizeof(words.text), "ip/%u", protocol);
	return words;
}

static const char *verdict_name(enum lb_outcome outcome)
{
	if (outcome >= LB_FIRST_DROP)
		return "dropped";
	if (outcome == LB_PASSED || outcome == LB_FORWARDED || outcome == LB_RETURNED)
		return dataplane_outcome_name(outcome);
	return "replied";
}

/* Why a packet was dropped or answered; else NULL. */
static const char *reason_name(enum lb_outcome outcome)
{
	static const char *const replies[LB_FIRST_DROP] = {
		[LB_REPLIED_PING] = "ping",
		[LB_REPLIED_TOO_BIG] = "too_big",
		[LB_REPLIED_RESET] = "reset",
	};

	return outcome >= LB_FIRST_DROP ? dataplane_outcome_name(outcome) : replies[outcome];
}

static bool is_tracked(enum lb_choice choice)
{
	return choice == LB_CHOICE_NEW || choice == LB_CHOICE_RECORD || choice == LB_CHOICE_BASE;
}

static const char *explain(enum lb_choice choice)
{
	static const char *const texts[] = {
		[LB_CHOICE_OWNER] = "untracked",
		[LB_CHOICE_NEW] = "tracked: new flow",
		[LB_CHOICE_RECORD] = "tracked: on record",
		[LB_CHOICE_BASE] = "tracked: older than the change",
		[LB_CHOICE_QUIC] = "by QUIC server id",
		[LB_CHOICE_FRAGMENT] = "with its first fragment",
		[LB_CHOICE_PERSISTENT] = "by persistence",
	};

	return choice < sizeof(texts) / sizeof(*texts) ? texts[choice] : NULL;
}

static struct prefix rule_prefix(const struct dataplane_verdict *verdict)
{
	return prefix_of(&verdict->client, verdict->rule_length);
}

static void print_rule(const struct dataplane_verdict *verdict)
{
	static const char *const texts[GUARD_RULES] = {
		[GUARD_BLOCK] = "is blocked",
		[GUARD_SERVICE_BLOCK] = "is blocked for the service",
		[GUARD_DENY] = "is in the top level's deny list",
		[GUARD_SERVICE_DENY] = "is in the service's deny list",
		[GUARD_ALLOW] = "not in the top level's allow list",
		[GUARD_SERVICE_ALLOW] = "not in the service's allow list",
	};
	struct prefix prefix = rule_prefix(verdict);

	if (verdict->rule >= GUARD_ALLOW)
		printf(", %s", texts[verdict->rule]);
	else
		printf(", %s %s", PREFIX_TEXT(&prefix), texts[verdict->rule]);
}

static void print_translation(const struct dataplane_verdict *verdict)
{
	const struct endpoint *client = &verdict->translated_client;
	const struct endpoint *backend = &verdict->translated_destination;

	printf(", as %s %c %s", ENDPOINT_TEXT(&client->address, client->port),
	       verdict->is_reply ? '<' : '>', ENDPOINT_TEXT(&backend->address, backend->port));
}

static void print_decision(const struct traced_packet *packet)
{
	const struct dataplane_verdict *verdict = &packet->verdict;
	const char *reason = reason_name(verdict->outcome);

	printf("  %s", verdict_name(verdict->outcome));
	if (reason)
		printf(": %s", reason);
	if (packet->backend.family)
		printf("%s %s",
		       reason              ? ", for"
		       : verdict->is_reply ? " from"
					   : " to",
		       ENDPOINT_TEXT(&packet->backend, packet->backend_port));
	if (packet->service)
		printf("  service %s", packet->service);
	if (verdict->slot >= 0)
		printf(", slot %" PRId64 ", owner %s", verdict->slot,
		       packet->owner.family ? ENDPOINT_TEXT(&packet->owner, packet->owner_port)
					    : "none");
	if (explain(verdict->choice))
		printf(", %s", explain(verdict->choice));
	if (verdict->translated_client.address.family)
		print_translation(verdict);
	if (verdict->in_pieces)
		printf(", in pieces");
	if (guard_rule_name(verdict->rule))
		print_rule(verdict);
}

void describe_in_text(const struct traced_packet *packet, uint64_t time)
{
	const struct dataplane_verdict *flow = &packet->verdict;
	time_t seconds = time / BILLION;
	struct tm local;
	char clock[16];

	strftime(clock, sizeof(clock), "%T", localtime_r(&seconds, &local));
	printf("%s.%06" PRIu64 " ", clock, time % BILLION / 1000);
	if (flow->client.family)
		printf("%-4s %s %c %s", protocol_name(flow->protocol).text,
		       ENDPOINT_TEXT(&flow->client, flow->client_port), flow->is_reply ? '<' : '>',
		       ENDPOINT_TEXT(&flow->destination, flow->destination_port));
	else
		printf("not IP");
	printf(" %4u B", packet->size);
	print_decision(packet);
	putchar('\n');
}

static json_t *address_or_null(const struct address *address)
{
	return address->family ? json_string(ADDRESS_TEXT(address)) : json_null();
}

/* These stand only where they apply. */
static json_t *with_particulars(json_t *event, const struct traced_packet *packet)
{
	const struct dataplane_verdict *verdict = &packet->verdict;
	const struct endpoint *client = &verdict->translated_client;
	const struct endpoint *backend = &verdict->translated_destination;
	struct prefix prefix = rule_prefix(verdict);

	if (packet->backend_port)
		json_object_set_new(event, "backend_port", json_integer(packet->backend_port));
	if (client->address.family)
		json_object_set_new(event, "nat",
				    json_pack("{sb ss ss}", "reply", verdict->is_reply, "client",
					      ENDPOINT_TEXT(&client->address, client->port),
					      "backend",
					      ENDPOINT_TEXT(&backend->address, backend->port)));
	if (verdict->in_pieces)
		json_object_set_new(event, "in_pieces", json_true());
	if (verdict->rule)
		json_object_set_new(event, "rule", json_string(guard_rule_name(verdict->rule)));
	if (verdict->rule && verdict->rule < GUARD_ALLOW)
		json_object_set_new(event, "rule_prefix", json_string(PREFIX_TEXT(&prefix)));
	return event;
}

json_t *describe_in_json(const struct traced_packet *packet, uint64_t time)
{
	const struct dataplane_verdict *verdict = &packet->verdict;
	json_t *event = json_pack(
		"{sI si ss? so si so si ss ss? ss? so so so sb sb ss?}", "time_us",
		(json_int_t)(time / 1000), "size", (int)packet->size, "protocol",
		verdict->client.family ? protocol_name(verdict->protocol).text : NULL, "client",
		address_or_null(&verdict->client), "client_port", verdict->client_port,
		"destination", address_or_null(&verdict->destination), "port",
		verdict->destination_port, "verdict", verdict_name(verdict->outcome), "reason",
		reason_name(verdict->outcome), "service", packet->service, "slot",
		verdict->slot < 0 ? json_null() : json_integer(verdict->slot), "owner",
		address_or_null(&packet->owner), "backend", address_or_null(&packet->backend),
		"watched", packet->watched, "tracked", is_tracked(verdict->choice), "choice",
		verdict->choice ? dataplane_choice_name(verdict->choice) : NULL);

	return with_particulars(event, packet);
}
