/* The part of `lookup` that concerns a running daemon. */
#pragma once

#include "cli/cli.h"

/* Asks the daemon about each value of `client_option`. Returns an exit status. */
int lookup_running(const struct cli_args *args, const struct cli_option *client_option);

/* If a daemon runs, says that an answer from a file may not be what it does. Never waits. */
void lookup_hint(const struct cli_args *args);
