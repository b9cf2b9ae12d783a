/* Rules that hold for a configuration wherever it comes from. None takes quadratic time. */
#pragma once

#include "config/config.h"

/* Two entries that cannot both be there; `earlier` may equal `later` for an overlap. */
struct clash {
	size_t earlier, later;
	char what[256]; /* what they share, such as: address "10.0.2.21" */
};

/* Why no packet can be sent to or from an address, to follow it in a message; or NULL. */
const char *rules_address_fault(const struct address *address);
bool rules_has_control(const char *text);
bool rules_is_path(const char *path);
bool rules_is_host(const char *host);
bool rules_is_domain(const char *name);
bool rules_is_prime(uint32_t number);

/* Whether the service's forwarding mode and check can reach the backend. Zero or -EINVAL. */
int rules_backend_fits(const struct config_service *service, const struct config_backend *backend,
		       struct error *err);
/* Where a backend's flows go. No two backends of a service may have the same. */
struct endpoint rules_destination(const struct config_service *service,
				  const struct config_backend *backend);

/* Each returns 0, -EEXIST after filling `clash`, or -ENOMEM. */
int rules_distinct_backends(const struct config_service *service, struct clash *clash);
int rules_distinct_names(const struct config *config, struct clash *clash);
int rules_disjoint_services(const struct config *config, struct clash *clash);
