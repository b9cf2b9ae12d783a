/* The XDP program sends frames without the kernel's help, so it must be told each backend's device,
 * MACs, tags, source address and MTU. This folder finds them as the kernel would. It keeps a copy
 * of the host's devices, asks for the route to each backend, and has the kernel verify the
 * neighbours on those routes, since no ordinary traffic does that for it.
 *
 * The copy follows the kernel's notices, and slow rounds catch what the kernel does not announce.
 * Questions about backends are answered from memory, so they are cheap and cannot fail. */
#pragma once

#include <event2/event.h>

#include "config/config.h"
#include "dataplane/next_hop.h"

enum {
	ROUTES_TEXT_SIZE = 256
};

struct item_set;
struct mnl_socket;
struct routes;

/* `changed` is optional. It is called from the loop, never from a function below, when a next hop
 * may differ from what routes_next_hop() last gave. With it, lost next hops are logged too. */
int routes_new(struct event_base *base, void (*changed)(void *context), void *context,
	       struct routes **out, struct error *err);
void routes_free(struct routes *routes);

/* Sets the backends to keep fresh, and keeps no pointer. So that a new backend's MAC is known
 * before it gets traffic, waits up to 200 ms for neighbours that were never asked before. On
 * failure the earlier backends are still followed. */
int routes_follow(struct routes *routes, const struct config *config, struct error *err);

/* A look-up in memory, with the file's `source`, `mtu` and `mac` applied. */
void routes_next_hop(const struct routes *routes, const struct config *config,
		     const struct config_service *service, const struct config_backend *backend,
		     struct next_hop *out);

/* NULL, or why the backend is unresolved, with the remedy, in `text`. */
const char *routes_explain(const struct routes *routes, const struct config_service *service,
			   const struct config_backend *backend, char text[ROUTES_TEXT_SIZE]);
/* The same, in storage that lasts to the end of the enclosing block. */
#define ROUTES_PROBLEM(routes, service, backend)                                                   \
	routes_explain(routes, service, backend, (char[ROUTES_TEXT_SIZE]){ 0 })

/* routes_next_hop() names the device below any VLAN devices and macvlans, with their tags, and the
 * port of a bridge. Where XDP is attached to a VLAN device or bridge itself, the frame leaves by
 * that one: if `ifindex` is such a device on the way to the backend, this makes `hop` name it,
 * drops the tags that it adds, and returns true. */
bool routes_leave_by(const struct routes *routes, const struct config_backend *backend,
		     uint32_t ifindex, struct next_hop *hop);

/* The device that the backend's route names, be it a VLAN device or not; 0 without a route. */
uint32_t routes_device(const struct routes *routes, const struct config_backend *backend);
/* True if the route has no gateway. */
bool routes_is_on_link(const struct routes *routes, const struct config_backend *backend);

/* For this host's own packets to a backend, such as probes. */

/* The address to send from; family 0 without one. It is a service address only if the host has
 * nothing better. */
struct address routes_source(const struct routes *routes, const struct config_backend *backend);
/* True if the kernel might choose a service address instead, so that a socket must be bound. */
bool routes_source_is_replaced(const struct routes *routes, const struct config_backend *backend);
/* An address of either family that the backend can answer, and never a service's; else family 0. */
struct address routes_source_in(const struct routes *routes, const struct config_backend *backend,
				int family);
/* True for an address of any service that is followed. */
bool routes_is_service(const struct routes *routes, const struct address *address);
/* The VRF device that a socket must be bound to, or 0. */
uint32_t routes_vrf(const struct routes *routes, const struct config_backend *backend);
/* NULL, or why nothing can leave this host for the backend, such as "eth1 has no carrier". */
const char *routes_link_problem(const struct routes *routes, const struct config_backend *backend,
				char text[ROUTES_TEXT_SIZE]);
/* The clock_now_ms() of the last moment at which that was so, or 0 if it never was. */
int64_t routes_link_since(const struct routes *routes, const struct config_backend *backend);

/* For the owner of the XDP links. */

/* `noticed` is called from the loop as soon as the kernel has told of any change to a device. */
void routes_watch_devices(struct routes *routes, void (*noticed)(void *context), void *context);
/* Takes in the notices that are waiting, and gives the set of struct device. */
const struct item_set *routes_fresh_devices(struct routes *routes);
/* The same set as it is. */
const struct item_set *routes_devices(const struct routes *routes);
/* For questions that must not fail for lack of descriptors. */
struct mnl_socket *routes_socket(const struct routes *routes);
/* Whether a default route of either family leaves through the device. This one asks the kernel, and
 * says yes if that fails. */
bool routes_default_leaves_by(const struct routes *routes, uint32_t ifindex);
/* Names the attached interfaces, whose VRFs count as those of the file's interfaces do, and has
 * `changed` called. */
void routes_set_attached(struct routes *routes, const uint32_t *ifindexes, size_t count);
