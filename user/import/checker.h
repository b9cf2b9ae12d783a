/* keepalived's checkers as health checks. */
#pragma once

#include "import/lvs.h"
#include "import/statement.h"

/* Settings that a virtual server hands to its real servers, and those to their checkers. */
struct checker_defaults {
	uint32_t delay_loop, timeout, retry_delay; /* milliseconds; 0: unset */
	uint32_t fall;                             /* 0: unset */
	const struct statement *host;
};

/* The real server that a checker belongs to. */
struct checker_server {
	const struct lvs *lvs;
	const struct lvs_service *service;
	const struct lvs_server *server;
	struct checker_defaults defaults;
};

/* Whether `statement` is such a setting; if so, it has been applied or noted. */
bool checker_inherit(struct import *import, const struct statement *statement,
		     struct checker_defaults *defaults);

bool checker_is(const struct statement *statement);

/* Sets `health` unless it is set already or the checker has no equivalent, and then notes that.
 * `health->port` is the real server's unless the checker has its own. */
void checker_read(const struct checker_server *of, const struct statement *checker,
		  struct config_health *health);

/* The `url` blocks of HTTP_GET and SSL_GET. False, after a note, if keepalived would drop the
 * checker. */
bool checker_read_urls(struct import *import, const struct statement *checker,
		       struct config_health *health);
/* Copies the statement's value if it is valid and fits, and else notes that. */
void checker_read_text(struct import *import, const struct statement *statement,
		       bool (*is_valid)(const char *text), char *out, size_t size);
