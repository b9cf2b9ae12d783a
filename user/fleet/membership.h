/* A *membership* is a JSON object of entries (etcd_json.h) by name: the published services and the
 * registered backends. The same membership gives the same services on every balancer. */
#pragma once

#include <jansson.h>

#include "config/config.h"
#include "fleet/keys.h"

struct registration {
	char service[CONFIG_NAME_SIZE];
	struct endpoint endpoint;
	uint16_t weight;
};

/* Messages start with the entry's name. */
int membership_read_services(const json_t *entry, struct config **out, struct error *err);
int membership_read_backend(const json_t *entry, struct registration *out, struct error *err);
/* Whether an entry of either kind can be read. */
int membership_check(const json_t *entry, struct error *err);

/* What membership_combine() found. The caller makes both; either may be NULL, as may the whole. */
struct membership_notes {
	json_t *errors;    /* array: registrations that were left out, and why */
	json_t *dependent; /* object: the services that only registered backends can serve */
};

/* The settings of `file`, the published services or else its own, and the registered backends. */
int membership_combine(json_t *membership, const struct config *file,
		       const struct membership_notes *notes, struct config **out,
		       struct error *err);

/* The same for `present`, but its services with `second_chance` have the backends of `past`. */
int membership_combine_history(json_t *present, json_t *past, const struct config *file,
			       struct config **out);

/* The revision of the published services; 0 if there are none. */
int64_t membership_revision(const json_t *membership);
