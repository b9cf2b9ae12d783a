/* The backend agent. It is a tc filter, which holds its program and maps for as long as the
 * interface exists: it needs no process and no BPF file system. An interface has one agent for each
 * `pin_dir`, which only names the instance. */
#pragma once

#include <stdint.h>

#include "agent_maps.h"
#include "lib/address.h"
#include "lib/error.h"

struct agent_config {
	struct address *addresses; /* at least one */
	size_t address_count;
	struct prefix *sources; /* at least one */
	size_t source_count;
	uint16_t gue_ports[AGENT_MAX_PORTS]; /* none: the default */
	size_t gue_port_count;
};

struct agent_report {
	uint32_t prog_id;
	struct agent_config config; /* the lists are sorted */
	uint64_t packets[AGENT_OUTCOME_COUNT];
};

/* Attaches the agent, or replaces the one that is there in one step and keeps its counters. A
 * failure leaves that one working. */
int agent_attach(const char *pin_dir, const char *interface, const struct agent_config *config,
		 struct error *err);

/* Both give -ENOENT if the interface has no agent. */
int agent_detach(const char *pin_dir, const char *interface, struct error *err);
int agent_inspect(const char *pin_dir, const char *interface, struct agent_report *out,
		  struct error *err);

/* Frees the lists, as agent_inspect() allocates them. */
void agent_config_free(struct agent_config *config);

/* "delivered", "handed_on", ... */
const char *agent_outcome_name(enum agent_outcome outcome);
