/* The addresses and ports of a virtual_server: its own, or those of a virtual_server_group. */
#pragma once

#include "import/lvs.h"
#include "import/statement.h"

/* `groups` is a tsearch() tree, NULL at first; free it with pool_free_tree(). */
void keepalived_add_group(struct import *import, const struct statement *group, void **groups);

/* Adds the targets, or gives the service an obstacle. */
void keepalived_read_targets(struct lvs *lvs, struct lvs_service *service,
			     const struct statement *block, void *const *groups);
