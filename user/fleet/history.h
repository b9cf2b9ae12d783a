/* Earlier memberships, from etcd. They are exact as far back as etcd keeps revisions. Before its
 * last compaction they are pieced together from the copies of the published services and from the
 * order in which the backends that remain were registered. */
#pragma once

#include "fleet/etcd_session.h"
#include "fleet/mirror.h"

enum {
	HISTORY_MAX = 64
};

/* An array of up to HISTORY_MAX memberships that came before `view`, oldest first, in which a bad
 * value has given way to the key's last good one. A failure only makes it shorter. */
json_t *history_read(struct etcd_session *session, const struct mirror_view *view);
