/* The life of a probe: its channels, its deadline, and the words for how it ended. */
#include "health/probe.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "health/exchange.h"
#include "lib/clock.h"

enum {
	MOST_EXTENSIONS = 4, /* so that a daemon that is always late still finds dead backends */
	/* Hosts ration ICMP errors, Linux to one a second; silence this soon after one means the
	 * same. */
	REFUSAL_HOLDS_MS = 5000,
};

void probe_close_channel(struct channel *channel)
{
	direct_close(channel);
	forward_close(channel);
}

void probe_cancel(struct probe *probe)
{
	if (!probe)
		return;
	web_close(&probe->web);
	probe_close_channel(&probe->witness);
	probe_close_channel(&probe->channel);
	stall_meter_release(probe->prober->stalls);
	event_free(probe->timer);
	free(probe);
}

static void write_reason(const struct probe *probe, const char *fault, char *out, size_t size)
{
	char port[16] = "", service[ADDRESS_TEXT_SIZE + 16] = "";

	if (probe->health->type != CHECK_PING)
		snprintf(port, sizeof(port), " port %u", probe->target.port);
	if (probe_is_forwarded(probe))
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

const char *probe_recent_refusal(const struct probe *probe)
{
	const struct refusal *refusal = probe->target.refusal;

	return clock_now_ms() - refusal->at < REFUSAL_HOLDS_MS ? refusal->text : NULL;
}

static void explain_silence(struct probe *probe)
{
	const char *refusal = probe_recent_refusal(probe);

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

void probe_finish(void *context, const struct probe_fault *outcome)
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

void probe_finish_in(struct probe *probe, int64_t milliseconds, const struct probe_fault *verdict)
{
	probe->at_deadline = *verdict;
	probe->extensions = MOST_EXTENSIONS;
	clock_arm(probe->timer, milliseconds);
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
	probe_finish(probe, &probe->at_deadline);
}

void probe_on_failed(struct channel *channel, const struct probe_fault *fault)
{
	struct probe *probe = channel->context;

	if (probe_is_failure(fault->result))
		set_refusal(probe->target.refusal, fault);
	probe_finish(probe, fault);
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

int probe_open_channel(struct probe *probe, struct channel *channel, struct channel wanted,
		       struct probe_fault *fault)
{
	struct direct_path path;

	*channel = wanted;
	channel->target = &probe->target;
	channel->context = probe;
	channel->failed = wanted.failed ?: probe_on_failed;
	if (channel->kind == CHANNEL_ECHO)
		arc4random_buf(channel->echo, sizeof(channel->echo));
	if (probe_is_forwarded(probe))
		return forward_open(probe->prober->forwarder, channel, fault);
	path = direct_path(probe);
	return direct_open(probe->prober->base, probe->prober->spares, channel, &path, fault);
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
	if (exchange_start(probe, &fault))
		probe_finish_in(probe, 0, &fault);
	else
		clock_arm(probe->timer, probe->health->timeout);
	return probe;
}
