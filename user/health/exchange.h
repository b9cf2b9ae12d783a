/* Between a probe's life (probe.c) and what each type of check says in it (exchange.c). */
#pragma once

#include "health/probe.h"
#include "health/web.h"

enum {
	PROXY_HEADER_SIZE = 16
};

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
	char greeting[PROXY_HEADER_SIZE + sizeof(((struct config_health *)NULL)->send)];
};

static inline bool probe_is_forwarded(const struct probe *probe)
{
	return probe->health->via == VIA_FORWARD;
}

/* Sends the first packet. Zero, or -1 with `fault` set. */
int exchange_start(struct probe *probe, struct probe_fault *fault);

/* Without a `failed` of its own, the channel gets probe_on_failed(), which ends the probe. */
int probe_open_channel(struct probe *probe, struct channel *channel, struct channel wanted,
		       struct probe_fault *fault);
void probe_close_channel(struct channel *channel);
void probe_on_failed(struct channel *channel, const struct probe_fault *fault);
/* The error that an earlier probe got in the last few seconds, or NULL. */
const char *probe_recent_refusal(const struct probe *probe);

/* Frees the probe, which is `context`, and reports its result. */
void probe_finish(void *context, const struct probe_fault *outcome);
/* The same from the loop, unless the probe ends before. */
void probe_finish_in(struct probe *probe, int64_t milliseconds, const struct probe_fault *verdict);
