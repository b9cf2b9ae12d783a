/* What each type of check sends, and what it takes as an answer. */
#include "health/exchange.h"

#include <stdlib.h>
#include <string.h>
#include <sys/param.h>

#include "health/dns.h"

enum {
	/* For the rest of a response that has been judged. Servers log a reset in mid-response. */
	LINGER_MS = 50,
};

/* Version 2 with the command LOCAL, which the protocol sets aside for health checks. */
static const char proxy_header[PROXY_HEADER_SIZE] = "\r\n\r\n\0\r\nQUIT\n\x20\0\0\0";

static const struct probe_fault passed = { .result = PROBE_PASSED };

static bool is_web(const struct config_health *health)
{
	return health->type == CHECK_HTTP || health->type == CHECK_HTTPS;
}

static void on_any_answer(struct channel *channel, const uint8_t *data, size_t size)
{
	(void)data, (void)size;
	probe_finish(channel->context, &passed);
}

static void on_dns_reply(struct channel *channel, const uint8_t *data, size_t size)
{
	struct probe *probe = channel->context;
	struct probe_fault verdict;

	if (dns_judge_reply(probe->health->query, probe->dns_id, data, size, &verdict))
		probe_finish(probe, &verdict);
}

static void on_udp_reply(struct channel *channel, const uint8_t *data, size_t size)
{
	struct probe *probe = channel->context;
	const char *expect = probe->health->expect;

	if (!expect[0] || memmem(data, size, expect, strlen(expect)))
		probe_finish(probe, &passed);
	else
		probe_fault_set(&probe->at_deadline, PROBE_FAILED, "the reply lacks \"%.200s\"",
				expect);
}

static void on_witness_answered(struct channel *channel, const uint8_t *data, size_t size)
{
	struct probe *probe = channel->context;

	(void)data, (void)size;
	probe->at_deadline = passed;
	probe_close_channel(channel);
}

static void on_witness_failed(struct channel *channel, const struct probe_fault *fault)
{
	(void)fault;
	probe_close_channel(channel);
}

static void on_tcp_reply(struct channel *channel, const uint8_t *data, size_t size)
{
	struct probe *probe = channel->context;
	const char *expect = probe->health->expect;

	if (expectation_feed(&probe->reply, expect, data, size))
		return probe_finish(probe, &passed);
	probe_fault_set(&probe->at_deadline, PROBE_FAILED,
			probe->reply.seen ? "the reply lacks \"%.200s\""
					  : "no reply with \"%.200s\"",
			expect);
	if (expectation_is_spent(&probe->reply))
		probe_finish(probe, &probe->at_deadline);
}

static void on_tcp_ended(struct channel *channel, const struct probe_fault *fault)
{
	struct probe *probe = channel->context;

	if (probe->reply.seen)
		probe_finish(probe, &probe->at_deadline);
	else
		probe_on_failed(channel, fault);
}

static void on_web_decided(void *context, const struct probe_fault *verdict)
{
	struct probe *probe = context;

	probe_finish_in(probe, MIN(LINGER_MS, probe->health->timeout), verdict);
}

static void on_web_connected(struct channel *channel, const uint8_t *data, size_t size)
{
	struct probe *probe = channel->context;
	struct probe_fault fault;
	char relay[FORWARD_RELAY_NAME_SIZE] = "";
	int fd = probe_is_forwarded(probe) ? -1 : direct_take_socket(channel);

	(void)data, (void)size;
	probe->web = (struct web_probe){ .target = &probe->target,
					 .decided = on_web_decided,
					 .done = probe_finish,
					 .context = probe };
	if ((fd < 0 && forward_relay(channel, relay, &fault)) ||
	    web_start(probe->prober->http, &probe->web, fd, relay, &fault))
		probe_finish(probe, &fault);
}

static int start_dns(struct probe *probe, struct probe_fault *fault)
{
	uint8_t query[DNS_MAX_QUERY];
	struct channel wanted = { CHANNEL_DATAGRAM, .payload = query, .answered = on_dns_reply };

	probe->dns_id = arc4random();
	wanted.payload_size = dns_build_query(probe->health->query, probe->dns_id, query);
	if (!wanted.payload_size)
		return probe_fault_set(fault, PROBE_UNSENT, "the query is not a domain name");
	return probe_open_channel(probe, &probe->channel, wanted, fault);
}

static int start_udp(struct probe *probe, struct probe_fault *fault)
{
	struct channel datagram = { CHANNEL_DATAGRAM, .payload = probe->health->send,
				    .payload_size = strlen(probe->health->send),
				    .answered = on_udp_reply };
	struct channel ping = { CHANNEL_ECHO, .answered = on_witness_answered,
				.failed = on_witness_failed };

	if (probe_open_channel(probe, &probe->channel, datagram, fault))
		return -1;
	if (probe->health->expect[0] || probe_recent_refusal(probe))
		return 0;
	probe_fault_set(&probe->at_deadline, PROBE_UNANSWERED, "no answer in %u ms, nor to a ping",
			probe->health->timeout);
	/* If no ping can be sent, a reply or a refusal still decides. */
	probe_open_channel(probe, &probe->witness, ping, &probe->at_deadline);
	return 0;
}

static int start_stream(struct probe *probe, struct probe_fault *fault)
{
	struct channel wanted = { CHANNEL_STREAM, .payload = probe->greeting,
				  .answered = on_any_answer };
	char *end = probe->greeting;

	if (probe->target.proxy_header)
		end = mempcpy(end, proxy_header, sizeof(proxy_header));
	if (is_web(probe->health)) {
		wanted.listens = true;
		wanted.answered = on_web_connected;
	} else {
		end = mempcpy(end, probe->health->send, strlen(probe->health->send));
	}
	if (!is_web(probe->health) && probe->health->expect[0]) {
		wanted.listens = true;
		wanted.answered = on_tcp_reply;
		wanted.failed = on_tcp_ended;
	}
	wanted.payload_size = end - probe->greeting;
	return probe_open_channel(probe, &probe->channel, wanted, fault);
}

int exchange_start(struct probe *probe, struct probe_fault *fault)
{
	const struct channel ping = { CHANNEL_ECHO, .answered = on_any_answer };

	switch (probe->health->type) {
	case CHECK_DNS:
		return start_dns(probe, fault);
	case CHECK_UDP:
		return start_udp(probe, fault);
	case CHECK_PING:
		return probe_open_channel(probe, &probe->channel, ping, fault);
	default:
		return start_stream(probe, fault);
	}
}

unsigned int probe_need(const struct check_method *method, enum probe_resource resource)
{
	const struct config_health *health = &method->health;
	unsigned int channels = health->type == CHECK_UDP ? 2 : 1;

	if (health->via != VIA_FORWARD)
		return resource == PROBE_DESCRIPTORS ? channels : 0;
	/* The two ends of a relay. */
	return channels + (resource == PROBE_DESCRIPTORS && is_web(health) ? 2 : 0);
}
