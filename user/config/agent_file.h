/* The file that `agent setup` reads on a backend. Its keys are the flags of `agent attach`. */
#pragma once

#include "agent_maps.h"
#include "config/config.h"

#define AGENT_FILE_DEFAULT_PATH "/etc/ringlb/agent.yaml"

struct agent_file {
	struct address *addresses; /* at least one */
	size_t address_count;
	/* None of these on a backend that is reached without a tunnel. */
	char interfaces[CONFIG_MAX_INTERFACES][IF_NAMESIZE];
	size_t interface_count;
	struct prefix *sources;
	size_t source_count;
	uint16_t gue_ports[AGENT_MAX_PORTS];
	size_t gue_port_count;
};

/* Free the result whether or not this succeeds. */
int agent_file_load(const char *path, struct agent_file *out, struct error *err);
void agent_file_free(struct agent_file *file);
