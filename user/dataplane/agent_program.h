/* The agent's program and maps, wherever they are attached. Programs are file descriptors. */
#pragma once

#include "dataplane/agent.h"

/* Returns a new program, which shares the counters of `previous` unless that is negative. */
int agent_program_load(const struct agent_config *config, int previous, struct error *err);

int agent_program_read(int program, struct agent_report *out, struct error *err);
