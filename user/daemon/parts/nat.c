/* Says when NAT refuses connections, or is about to: in the log, in `status` and at /healthz. */
#include <stdio.h>

#include "daemon/state.h"
#include "dataplane/nat/nat.h"
#include "lib/clock.h"
#include "lib/log.h"

enum {
	FEW_PORTS = 1024,
	REFUSAL_MS = 60000, /* for so long a refusal is shown, and not logged again */
	TEXT_SIZE = 320
};

static const struct {
	enum lb_outcome outcome;
	const char *text;
} refusals[] = {
	{ LB_DROP_NAT_NO_PORT, "NAT has refused connections for lack of a source port; add an "
			       "address to nat_source, or more backends" },
	{ LB_DROP_NAT_TABLE_FULL, "NAT has refused connections because its table is full of "
				  "established ones; raise max_flows, or lower idle_timeout" },
};

enum {
	REFUSALS = sizeof(refusals) / sizeof(*refusals)
};

struct nat {
	struct {
		uint64_t count;
		int64_t seen, logged; /* 0: never */
	} refusals[REFUSALS];
	char shortage[TEXT_SIZE]; /* empty while there are ports enough */
	uint32_t fewest;
	bool is_starved; /* no service has any */
};

static void applied(struct daemon *daemon, void *self)
{
	struct nat *nat = self;
	uint32_t fewest = UINT32_MAX, most = 0;

	for (size_t i = 0; i < daemon->config->service_count; i++) {
		uint32_t ports = nat_service_ports(daemon->dataplane, i);

		fewest = ports < fewest ? ports : fewest;
		most = ports > most ? ports : most;
	}
	/* What an earlier daemon has counted is no news. */
	for (size_t i = 0; !daemon->ticks && i < REFUSALS; i++)
		nat->refusals[i].count = nat_outcome_count(daemon->dataplane, refusals[i].outcome);
	nat->is_starved = !fewest && !most;
	if (fewest >= FEW_PORTS) {
		nat->shortage[0] = '\0';
	} else if (!*nat->shortage || fewest != nat->fewest) {
		snprintf(
			nat->shortage, sizeof(nat->shortage),
			"fullnat has %u source ports for each backend, since the host's own range "
			"takes the rest; narrow net.ipv4.ip_local_port_range, or set some aside in "
			"net.ipv4.ip_local_reserved_ports, such as 10000-39999",
			fewest);
		log_event(fewest ? LOG_WARNING : LOG_ERR, "%s", nat->shortage);
	}
	nat->fewest = fewest;
}

static bool is_recent(int64_t time)
{
	return time && clock_now_ms() - time < REFUSAL_MS;
}

static bool tick(struct daemon *daemon, void *self)
{
	struct nat *nat = self;

	for (size_t i = 0; i < REFUSALS; i++) {
		uint64_t count = nat_outcome_count(daemon->dataplane, refusals[i].outcome);
		bool has_risen = count != nat->refusals[i].count;

		nat->refusals[i].count = count;
		if (!has_risen)
			continue;
		nat->refusals[i].seen = clock_now_ms();
		if (is_recent(nat->refusals[i].logged))
			continue;
		nat->refusals[i].logged = clock_now_ms();
		log_event(LOG_WARNING, "%s", refusals[i].text);
	}
	return false;
}

static const char *unready(struct daemon *daemon, void *self)
{
	const struct nat *nat = self;

	(void)daemon;
	return nat->is_starved ? nat->shortage : NULL;
}

static void report(struct daemon *daemon, void *self, struct snapshot *snapshot)
{
	const struct nat *nat = self;

	(void)daemon;
	if (*nat->shortage && !nat->is_starved)
		snapshot_warn(snapshot, "%s", nat->shortage);
	for (size_t i = 0; i < REFUSALS; i++)
		if (is_recent(nat->refusals[i].seen))
			snapshot_warn(snapshot, "%s", refusals[i].text);
}

const struct part part_nat = { .size = sizeof(struct nat),
			       .applied = applied,
			       .tick = tick,
			       .unready = unready,
			       .report = report };
