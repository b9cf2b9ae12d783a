/* What each type of check sends, and what it takes as an answer. */
#include "health/probe.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "health/dns.h"
#include "health/web.h"
#include "lib/clock.h"

enum {
	MOST_EXTENSIONS = 4, /* so that a daemon that is always late still finds dead backends */
	/* Hosts ration ICMP errors, Linux to one a second; silence this soon after one means the
	 * same. */
	REFUSAL_HOLDS_MS = 5000,
};

struct probe {
	const struct prober *prober;
	struct probe_target target;
	const struct config_health *health;
	probe_done *done;
	void *context;

	struct event *timer;
	int64_t stalled; /* the meter's reading when the timer was set */
	int extensions;
	struct probe_fault at_deadline; /* the verdict, if nothing else decides before */

	struct channel channel;
	struct channel witness; /* udp: a ping that tells a silent server from a dead host */
	struct web_probe web;
	uint16_t dns_id;
};

static const struct probe_fault passed = { .result = PROBE_PASSED };

static bool is_forwarded(const struct probe *probe)
{
	return probe->health->via == VIA_FORWARD;
}

static void close_channel(struct channel *channel)
{
	direct_close(channel);
	forward_close(channel);
}

void probe_cancel(struct probe *probe)
{
	if (!probe)
		return;
	web_close(&probe->web);
	close_channel(&probe->witness);
	close_channel(&probe->channel);
	stall_meter_release(probe->prober->stalls);
	event_free(probe->timer);
	free(probe);
}

static void write_reason(const struct probe *probe, const char *fault, char *out, size_t size)
{
	char port[16] = "", service[ADDRESS_TEXT_SIZE + 16] = "";

	if (probe->health->type != CHECK_PING)
		snprintf(port, sizeof(port), " port %u", probe->health->port);
	if (is_forwarded(probe))
		snprintf(service, sizeof(service), " of %s by %s",
			 ADDRESS_TEXT(&probe->target.destination),
			 forward_mode(probe->target.method->forward)->name);
	snprintf(out, size, "%s%s%s: %s", config_check_names[probe->health->type], port, service,
		 fault);
	/* Parts of it come from the backend's certificate, or were cut inside a character. */
	for (; *out; out++)
		if (*out < ' ' || *out > '~')
			*out = '?';
}

static void set_refusal(struct refusal *refusal, const char *text)
{
	free(refusal->text);
	*refusal = (struct refusal){ clock_now_ms(), text ? strdup(text) : NULL };
}

static const char *recent_refusal(const struct probe *probe)
{
	const struct refusal *refusal = probe->target.refusal;

	return clock_now_ms() - refusal->at < REFUSAL_HOLDS_MS ? refusal->text : NULL;
}

static void explain_silence(struct probe *probe)
{
	const char *refusal = recent_refusal(probe);

	if (refusal)
		probe_fault_set(&probe->at_deadline, PROBE_FAILED, "%s", refusal);
	else
		probe_fault_set(&probe->at_deadline, PROBE_FAILED, "no answer in %u ms",
				probe->health->timeout);
}

static void finish(void *context, const struct probe_fault *verdict)
{
	struct probe *probe = context;
	enum probe_result result = verdict->result;
	probe_done *done = probe->done;
	void *owner = probe->context;
	char reason[sizeof(verdict->text) + 128];

	reason[0] = '\0';
	if (result != PROBE_PASSED)
		write_reason(probe, verdict->text, reason, sizeof(reason));
	else if (probe->target.refusal->text)
		set_refusal(probe->target.refusal, NULL);
	probe_cancel(probe);
	done(owner, result, reason);
}

static void on_deadline(evutil_socket_t fd, short events, void *context)
{
	struct probe *probe = context;
	int64_t lost = stall_meter_read(probe->prober->stalls) - probe->stalled;

	(void)fd, (void)events;
	/* The backend gets back the time that the daemon stood still. */
	if (lost && probe->extensions++ < MOST_EXTENSIONS) {
		probe->stalled += lost;
		event_base_update_cache_time(probe->prober->base);
		clock_arm(probe->timer,
			  lost < probe->health->timeout ? lost : probe->health->timeout);
		return;
	}
	if (probe->at_deadline.result == PROBE_FAILED && !probe->at_deadline.text[0])
		explain_silence(probe);
	finish(probe, &probe->at_deadline);
}

static void on_failed(struct channel *channel, const struct probe_fault *fault)
{
	struct probe *probe = channel->context;

	if (fault->result == PROBE_FAILED)
		set_refusal(probe->target.refusal, fault->text);
	finish(probe, fault);
}

static void on_any_answer(struct channel *channel, const uint8_t *data, size_t size)
{
	(void)data, (void)size;
	finish(channel->context, &passed);
}

static void on_dns_reply(struct channel *channel, const uint8_t *data, size_t size)
{
	struct probe *probe = channel->context;
	struct probe_fault verdict;

	if (dns_judge_reply(probe->health->query, probe->dns_id, data, size, &verdict))
		finish(probe, &verdict);
}

static void on_udp_reply(struct channel *channel, const uint8_t *data, size_t size)
{
	struct probe *probe = channel->context;
	const char *expect = probe->health->expect;

	if (!expect[0] || memmem(data, size, expect, strlen(expect)))
		finish(probe, &passed);
	else
		probe_fault_set(&probe->at_deadline, PROBE_FAILED, "the reply lacks \"%.200s\"",
				expect);
}

static void on_witness_answered(struct channel *channel, const uint8_t *data, size_t size)
{
	struct probe *probe = channel->context;

	(void)data, (void)size;
	probe->at_deadline = passed;
	close_channel(channel);
}

static void on_witness_failed(struct channel *channel, const struct probe_fault *fault)
{
	(void)fault;
	close_channel(channel);
}

static int start_web(struct probe *probe, const char *relay, struct probe_fault *fault)
{
	probe->web.target = &probe->target;
	probe->web.done = finish;
	probe->web.context = probe;
	return web_start(probe->prober->http, &probe->web, relay, fault);
}

static void on_web_connected(struct channel *channel, const uint8_t *data, size_t size)
{
	char relay[FORWARD_RELAY_NAME_SIZE];
	struct probe_fault fault;

	(void)data, (void)size;
	if (forward_relay(channel, relay, &fault) || start_web(channel->context, relay, &fault))
		finish(channel->context, &fault);
}

static int open_channel(struct probe *probe, struct channel *channel, struct channel wanted,
			struct probe_fault *fault)
{
	*channel = wanted;
	channel->target = &probe->target;
	channel->context = probe;
	channel->failed = wanted.failed ?: on_failed;
	if (channel->kind == CHANNEL_ECHO)
		arc4random_buf(channel->echo, sizeof(channel->echo));
	if (is_forwarded(probe))
		return forward_open(probe->prober->forwarder, channel, fault);
	return direct_open(probe->prober->base, probe->prober->spares, channel, fault);
}

static int start_dns(struct probe *probe, struct probe_fault *fault)
{
	uint8_t query[DNS_MAX_QUERY];
	struct channel wanted = { CHANNEL_DATAGRAM, .payload = query, .answered = on_dns_reply };

	probe->dns_id = arc4random();
	wanted.payload_size = dns_build_query(probe->health->query, probe->dns_id, query);
	if (!wanted.payload_size)
		return probe_fault_set(fault, PROBE_UNSENT, "the query is not a domain name");
	return open_channel(probe, &probe->channel, wanted, fault);
}

static int start_udp(struct probe *probe, struct probe_fault *fault)
{
	struct channel datagram = { CHANNEL_DATAGRAM, .payload = probe->health->send,
				    .payload_size = strlen(probe->health->send),
				    .answered = on_udp_reply };
	struct channel ping = { CHANNEL_ECHO, .answered = on_witness_answered,
				.failed = on_witness_failed };

	if (open_channel(probe, &probe->channel, datagram, fault))
		return -1;
	if (probe->health->expect[0] || recent_refusal(probe))
		return 0;
	probe_fault_set(&probe->at_deadline, PROBE_FAILED, "no answer in %u ms, nor to a ping",
			probe->health->timeout);
	/* If no ping can be sent, a reply or a refusal still decides. */
	open_channel(probe, &probe->witness, ping, &probe->at_deadline);
	return 0;
}

static int start_exchange(struct probe *probe, struct probe_fault *fault)
{
	struct channel wanted = { CHANNEL_STREAM, .answered = on_any_answer };

	switch (probe->health->type) {
	case CHECK_DNS:
		return start_dns(probe, fault);
	case CHECK_UDP:
		return start_udp(probe, fault);
	case CHECK_HTTP:
	case CHECK_HTTPS:
		if (!is_forwarded(probe))
			return start_web(probe, NULL, fault);
		wanted.answered = on_web_connected;
		break;
	case CHECK_PING:
		wanted.kind = CHANNEL_ECHO;
		break;
	default:
		break;
	}
	return open_channel(probe, &probe->channel, wanted, fault);
}

struct probe *probe_start(const struct prober *prober, const struct probe_target *target,
			  probe_done *done, void *context)
{
	struct probe *probe = calloc(1, sizeof(*probe));
	struct probe_fault fault;

	if (!probe || !(probe->timer = evtimer_new(prober->base, on_deadline, probe))) {
		free(probe);
		return NULL;
	}
	probe->prober = prober;
	probe->target = *target;
	probe->health = &target->method->health;
	probe->done = done;
	probe->context = context;
	probe->at_deadline.result = PROBE_FAILED;
	stall_meter_hold(prober->stalls);
	probe->stalled = stall_meter_read(prober->stalls);
	if (start_exchange(probe, &fault)) {
		probe->at_deadline = fault;
		probe->extensions = MOST_EXTENSIONS;
		clock_arm(probe->timer, 0);
	} else {
		clock_arm(probe->timer, probe->health->timeout);
	}
	return probe;
}

unsigned int probe_descriptors(const struct check_method *method)
{
	const struct config_health *health = &method->health;

	if (health->type == CHECK_HTTP || health->type == CHECK_HTTPS)
		return health->via == VIA_FORWARD ? 3 : 1;
	return health->type == CHECK_UDP ? 2 : 1;
}
