/* Every command, in the order of the help. Each is defined in the file of its first word. */
#pragma once

#include "cli/cli.h"

// clang-format off
#define COMMANDS(X) \
	X(run) X(attach) X(detach) X(reload) X(status) X(flows) X(config) \
	X(backend_add) X(backend_remove) X(backend_drain) X(backend_enable) X(backend_weight) \
	X(backend_reset) X(block) X(unblock) X(blocks) \
	X(check) X(table) X(lookup) X(plan) X(compare) X(replay) \
	X(agent_setup) X(agent_attach) X(agent_detach) X(agent_status) \
	X(fleet_publish) X(fleet_rollback) X(fleet_status) X(fleet_register) \
	X(withdraw) X(announce) \
	X(doctor) X(trace) X(top) X(import_ipvs) X(import_keepalived)
// clang-format on

#define DECLARE_COMMAND(name) extern const struct cli_command command_##name;
COMMANDS(DECLARE_COMMAND)
