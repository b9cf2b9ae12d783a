/* What each type of check sends, and what it takes as an answer. */
#include "health/probe.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/param.h>

#include "health/dns.h"
#include "health/web.h"
#include "lib/clock.h"

enum {
	MOST_EXTENSIONS = 4, /* so that a daemon that is always late still finds dead backends */
	/* Hosts ration ICMP errors, Linux to one a second; silence this soon after one means the
	 * same. */
	REFUSAL_HOLDS_MS = 5000,
	/* For the rest of a response that has been judged. Servers log a reset in mid-response. */
	LINGER_MS = 50,
};

/* Version 2 with the command LOCAL, which the protocol sets aside for health checks. */
static const char proxy_header[16] = "\r\n\r\n\0\r\nQUIT\n\x20\0\0\0";

struct probe {
	const struct prober *prober;
	struct probe_target target;
	const struct config_health *health;
	probe_done *done;
	void *context;

	struct event *timer;
	int64_t started;
	int64_t stalled; /* the meter's reading when the timer was set */
	int extensions;
	struct probe_fault at_deadline; /* the verdict, if nothing else decides before */

	struct channel channel;
	struct channel witness; /* udp: a ping that tells a silent server from a dead host */
	struct web_probe web;
	uint16_t dns_id;
	struct expectation reply;
	char greeting[sizeof(proxy_header) + sizeof(((struct config_health *)NULL)->send)];
};

static const struct probe_fault passed = { .result = PROBE_PASSED };

static bool is_forwarded(const struct probe *probe)
{
	return probe->health->via == VIA_FORWARD;
}

static bool is_web(const struct config_health *health)
{
	return health->type == CHECK_HTTP || health->type == CHECK_HTTPS;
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
		snprintf(port, sizeof(port), " port %u", probe->target.port);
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

static void set_refusal(struct refusal *refusal, const struct probe_fault *fault)
{
	free(refusal->text);
	refusal->text = fault ? strdup(fault->text) : NULL;
	refusal->result = fault ? fault->result : PROBE_PASSED;
	refusal->at = clock_now_ms();
}

static const char *recent_refusal(const struct probe *probe)
{
	const struct refusal *refusal = probe->target.refusal;

	return clock_now_ms() - refusal->at < REFUSAL_HOLDS_MS ? refusal->text : NULL;
}

static void explain_silence(struct probe *probe)
{
	const char *refusal = recent_refusal(probe);

	if (web_awaits_text(&probe->web))
		probe_fault_set(&probe->at_deadline, PROBE_FAILED,
				"the body lacks \"%.200s\" after %u ms", probe->health->expect,
				probe->health->timeout);
	else if (refusal)
		probe_fault_set(&probe->at_deadline, probe->target.refusal->result, "%s", refusal);
	else
		probe_fault_set(&probe->at_deadline, PROBE_UNANSWERED, "no answer in %u ms",
				probe->health->timeout);
}

/* Silence says nothing of a backend if this host's own link was down for any part of the probe. */
static const struct probe_fault *excuse(const struct probe *probe, const struct probe_fault *fault,
					struct probe_fault *room)
{
	const struct config_backend *backend = &probe->target.backend;
	const struct routes *routes = probe->prober->routes;
	char text[ROUTES_TEXT_SIZE];

	if (fault->result != PROBE_UNANSWERED && fault->result != PROBE_CUT_OFF)
		return fault;
	if (routes_link_problem(routes, backend, text))
		probe_fault_set(room, PROBE_CUT_OFF, "cannot probe: %s", text);
	else if (routes_link_since(routes, backend) > probe->started)
		probe_fault_set(room, PROBE_CUT_OFF, "cannot probe: the link was down");
	else if (!routes_device(routes, backend) && !backend->has_mac)
		probe_fault_set(room, PROBE_CUT_OFF, "%s", fault->text);
	else
		return fault;
	return room;
}

static void finish(void *context, const struct probe_fault *outcome)
{
	struct probe *probe = context;
	struct probe_fault excused;
	const struct probe_fault *verdict = excuse(probe, outcome, &excused);
	enum probe_result result = verdict->result;
	probe_done *done = probe->done;
	void *owner = probe->context;
	char reason[sizeof(verdict->text) + 128];

	reason[0] = '\0';
	if (result != PROBE_PASSED)
		write_reason(probe, verdict->text, reason, sizeof(reason));
	if ((result == PROBE_PASSED || result == PROBE_CUT_OFF) && probe->target.refusal->text)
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
	if (probe->at_deadline.result == PROBE_UNANSWERED && !probe->at_deadline.text[0])
		explain_silence(probe);
	finish(probe, &probe->at_deadline);
}

static void on_failed(struct channel *channel, const struct probe_fault *fault)
{
	struct probe *probe = channel->context;

	if (probe_is_failure(fault->result))
		set_refusal(probe->target.refusal, fault);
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

static void on_tcp_reply(struct channel *channel, const uint8_t *data, size_t size)
{
	struct probe *probe = channel->context;
	const char *expect = probe->health->expect;

	if (expectation_feed(&probe->reply, expect, data, size))
		return finish(probe, &passed);
	probe_fault_set(&probe->at_deadline, PROBE_FAILED,
			probe->reply.seen ? "the reply lacks \"%.200s\""
					  : "no reply with \"%.200s\"",
			expect);
	if (expectation_is_spent(&probe->reply))
		finish(probe, &probe->at_deadline);
}

static void on_tcp_ended(struct channel *channel, const struct probe_fault *fault)
{
	struct probe *probe = channel->context;

	if (probe->reply.seen)
		finish(probe, &probe->at_deadline);
	else
		on_failed(channel, fault);
}

static void on_web_decided(void *context, const struct probe_fault *verdict)
{
	struct probe *probe = context;

	probe->at_deadline = *verdict;
	probe->extensions = MOST_EXTENSIONS;
	clock_arm(probe->timer, MIN(LINGER_MS, probe->health->timeout));
}

static void on_web_connected(struct channel *channel, const uint8_t *data, size_t size)
{
	struct probe *probe = channel->context;
	struct probe_fault fault;
	char relay[FORWARD_RELAY_NAME_SIZE] = "";
	int fd = is_forwarded(probe) ? -1 : direct_take_socket(channel);

	(void)data, (void)size;
	probe->web = (struct web_probe){ .target = &probe->target,
					 .decided = on_web_decided,
					 .done = finish,
					 .context = probe };
	if ((fd < 0 && forward_relay(channel, relay, &fault)) ||
	    web_start(probe->prober->http, &probe->web, fd, relay, &fault))
		finish(probe, &fault);
}

/* Backends hold the service addresses too, and would answer a probe from one to themselves. IPv6
 * prefers the address that was added last, from the moment that it is there. */
static struct direct_path direct_path(const struct probe *probe)
{
	const struct config_backend *backend = &probe->target.backend;
	const struct routes *routes = probe->prober->routes;
	struct direct_path path = { .vrf = routes_vrf(routes, backend) };

	if (routes_source_is_replaced(routes, backend) ||
	    (backend->address.family == AF_INET6 && probe->prober->pins_ipv6_source))
		path.source = routes_source(routes, backend);
	/* A link-local address cannot be bound without its link. */
	if (path.source.family == AF_INET6 && path.source.bytes[0] == 0xfe)
		path.source.family = 0;
	return path;
}

static int open_channel(struct probe *probe, struct channel *channel, struct channel wanted,
			struct probe_fault *fault)
{
	struct direct_path path;

	*channel = wanted;
	channel->target = &probe->target;
	channel->context = probe;
	channel->failed = wanted.failed ?: on_failed;
	if (channel->kind == CHANNEL_ECHO)
		arc4random_buf(channel->echo, sizeof(channel->echo));
	if (is_forwarded(probe))
		return forward_open(probe->prober->forwarder, channel, fault);
	path = direct_path(probe);
	return direct_open(probe->prober->base, probe->prober->spares, channel, &path, fault);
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
	probe_fault_set(&probe->at_deadline, PROBE_UNANSWERED, "no answer in %u ms, nor to a ping",
			probe->health->timeout);
	/* If no ping can be sent, a reply or a refusal still decides. */
	open_channel(probe, &probe->witness, ping, &probe->at_deadline);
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
	return open_channel(probe, &probe->channel, wanted, fault);
}

static int start_exchange(struct probe *probe, struct probe_fault *fault)
{
	const struct channel ping = { CHANNEL_ECHO, .answered = on_any_answer };

	switch (probe->health->type) {
	case CHECK_DNS:
		return start_dns(probe, fault);
	case CHECK_UDP:
		return start_udp(probe, fault);
	case CHECK_PING:
		return open_channel(probe, &probe->channel, ping, fault);
	default:
		return start_stream(probe, fault);
	}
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
	probe->at_deadline.result = PROBE_UNANSWERED;
	probe->started = clock_now_ms();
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

unsigned int probe_need(const struct check_method *method, enum probe_resource resource)
{
	const struct config_health *health = &method->health;
	unsigned int channels = health->type == CHECK_UDP ? 2 : 1;

	if (health->via != VIA_FORWARD)
		return resource == PROBE_DESCRIPTORS ? channels : 0;
	/* The two ends of a relay. */
	return channels + (resource == PROBE_DESCRIPTORS && is_web(health) ? 2 : 0);
}
