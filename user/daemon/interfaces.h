/* The interfaces that the daemon keeps attached: the file's, and those of `attach`, less those of
 * `detach`. They are wanted by name, so one that is deleted and made again is attached again, on
 * the kernel's notice. Any of a device's names means that device. While a wanted interface has no
 * link, the cover of net/cover.h keeps the host from resetting its connections.
 *
 * After any change here, the `changed` callback of the routes is called. */
#pragma once

#include "dataplane/dataplane.h"
#include "dataplane/links.h"
#include "net/ingress_macs.h"
#include "net/routes.h"

/* All of these are borrowed until interfaces_close(). */
struct interfaces_host {
	const char *pin_dir;
	struct dataplane *dataplane;
	struct routes *routes;
	struct config *const *config; /* where the one in force is, or NULL before the first */
};

struct wanted_interface {
	char name[DEVICE_NAME_SIZE];
	uint32_t ifindex; /* that the name last stood for */
	bool refused;     /* that device could not be attached, and the log has said so */
};

struct wanted_interfaces {
	struct wanted_interface list[CONFIG_MAX_INTERFACES];
	size_t count;
	enum config_xdp_mode mode;
};

struct interfaces {
	struct interfaces_host host;
	struct wanted_interfaces wanted;
	struct link_info links[CONFIG_MAX_INTERFACES]; /* what is attached, by index */
	size_t link_count;
	bool covered;
	bool upkeep_failed; /* at the last tick, so it has been logged */
	struct ingress_macs macs;

	/* As they were before interfaces_prepare(). */
	bool prepared;
	struct wanted_interfaces wanted_before;
	struct link_info links_before[CONFIG_MAX_INTERFACES];
	size_t link_count_before;
};

/* Wants those that are attached already. */
int interfaces_open(struct interfaces *set, const struct interfaces_host *host, struct error *err);
/* They stay attached. Does nothing to a zeroed set. */
void interfaces_close(struct interfaces *set);

/* Fails unless every interface of the file exists, and changes nothing. */
int interfaces_exist(const struct routes *routes, const struct config *file, struct error *err);

/* `notice` is empty, or announces a fall-back to generic mode. */
int interfaces_add(struct interfaces *set, const char *name, struct error *notice,
		   struct error *err);
int interfaces_remove(struct interfaces *set, const char *name, struct error *err);

/* Attaches what `next` names and `previous`, which may be NULL, does not, and takes up its mode.
 * Whether or not that succeeds, one of the two functions below is due; undoing nothing is harmless.
 */
int interfaces_prepare(struct interfaces *set, const struct config *previous,
		       const struct config *next, struct error *err);
/* Detaches what `previous` names and `next` does not. */
void interfaces_commit(struct interfaces *set, const struct config *previous,
		       const struct config *next);
void interfaces_undo(struct interfaces *set);

/* Call it after each apply, which may have loaded another program. */
void interfaces_applied(struct interfaces *set);
/* Call it about once a second. It puts back lost pins, and tries again what has failed. */
void interfaces_tick(struct interfaces *set);

/* False, with the reason, unless some attached interface that may bring clients has a link. */
bool interfaces_can_forward(const struct interfaces *set, struct error *why);
/* routes_next_hop(), as seen from where the program is attached. */
void interfaces_next_hop(const struct interfaces *set, const struct config *config,
			 const struct config_service *service, const struct config_backend *backend,
			 struct next_hop *out);
/* The MACs that are ours on the attached interfaces. Valid until the next call. */
size_t interfaces_macs(struct interfaces *set, const struct config *config,
		       const struct ingress_mac **out);
