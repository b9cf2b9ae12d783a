/* keepalived's checkers as health checks. */
#pragma once

#include "config/config.h"
#include "import/statement.h"

/* Settings that a virtual server hands to its real servers, and those to their checkers. */
struct checker_defaults {
	uint32_t interval, timeout; /* milliseconds; 0: unset */
	uint32_t fall;              /* 0: unset */
	const struct statement *host;
};

/* Whether `statement` is such a setting; if so, it has been applied or noted. */
bool checker_inherit(struct import *import, const struct statement *statement,
		     struct checker_defaults *defaults);

bool checker_is(const struct statement *statement);

/* Sets `health` unless it is set already or the checker has no equivalent, and then notes that.
 * `health->port` is the real server's unless the checker has its own. */
void checker_read(struct import *import, const struct statement *checker,
		  struct checker_defaults defaults, uint16_t server_port,
		  struct config_health *health);
