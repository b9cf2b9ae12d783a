#include "cli/trace/describe.h"

#include <inttypes.h>
#include <netinet/in.h>
#include <stdio.h>
#include <time.h>

enum {
	BILLION = 1000000000
};

struct words {
	char text[ADDRESS_TEXT_SIZE + sizeof("[]:65535")];
};

static struct words endpoint(const struct address *address, uint16_t port)
{
	const char *plain = ADDRESS_TEXT(address);
	struct words words;

	if (!port)
		snprintf(words.text, sizeof(words.text), "%s", plain);
	else
		snprintf(words.text, sizeof(words.text),
			 address->family == AF_INET ? "%s:%u" : "[%s]:%u", plain, port);
	return words;
}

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
	return outcome == LB_PASSED ? "passed" : outcome == LB_FORWARDED ? "forwarded" : "replied";
}

/* Why a packet was dropped or answered; else NULL. */
static const char *reason_name(enum lb_outcome outcome)
{
	if (outcome == LB_REPLIED_PING || outcome == LB_REPLIED_TOO_BIG)
		return outcome == LB_REPLIED_PING ? "ping" : "too_big";
	return outcome >= LB_FIRST_DROP ? dataplane_outcome_name(outcome) : NULL;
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
	};

	return choice < sizeof(texts) / sizeof(*texts) ? texts[choice] : NULL;
}

static void print_decision(const struct traced_packet *packet)
{
	const struct dataplane_verdict *verdict = &packet->verdict;
	const char *reason = reason_name(verdict->outcome);

	printf("  %s", verdict_name(verdict->outcome));
	if (reason)
		printf(": %s", reason);
	if (packet->backend.family)
		printf("%s %s", reason ? ", for" : " to", ADDRESS_TEXT(&packet->backend));
	if (packet->service)
		printf("  service %s", packet->service);
	if (verdict->slot >= 0)
		printf(", slot %" PRId64 ", owner %s", verdict->slot,
		       packet->owner.family ? ADDRESS_TEXT(&packet->owner) : "none");
	if (explain(verdict->choice))
		printf(", %s", explain(verdict->choice));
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
		printf("%-4s %s > %s", protocol_name(flow->protocol).text,
		       endpoint(&flow->client, flow->client_port).text,
		       endpoint(&flow->destination, flow->destination_port).text);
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

json_t *describe_in_json(const struct traced_packet *packet, uint64_t time)
{
	const struct dataplane_verdict *verdict = &packet->verdict;

	return json_pack(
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
}
