/* /healthz/vrrp: whether this balancer should hold an address that VRRP moves. It is as /healthz,
 * but for one case. When no backend takes new flows, here or on a peer, some balancer has to keep
 * the address for the sake of the connections that are open. */
#pragma once

#include "daemon/state.h"
#include "sync/sync.h"

#define VRRP_CHECK_PATH "/healthz/vrrp"

void vrrp_check_answer(struct daemon *daemon, const struct sync_report *peers,
		       struct evhttp_request *request);
