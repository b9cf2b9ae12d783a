/* The real and sorry servers of a virtual_server, and the one check that they come to share. */
#pragma once

#include "import/checker.h"

/* Settings that a real server may have itself, or take from its virtual server. */
struct server_defaults {
	bool of_service;
	uint32_t weight;
	struct lvs_method method;
	bool inhibit;
	struct checker_defaults checker;
};

/* Whether `statement` is such a setting; if so, it has been applied or noted. */
bool keepalived_inherit(struct import *import, const struct statement *statement,
			struct server_defaults *defaults);

/* Whether keepalived_read_servers() takes care of this line of a virtual_server. */
bool keepalived_is_server(const struct statement *statement);
void keepalived_read_servers(struct lvs *lvs, struct lvs_service *service,
			     const struct statement *block, const struct server_defaults *defaults);
