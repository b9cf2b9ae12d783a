/* Keeps one key in etcd under a lease for as long as the loop runs. A lease that has ended is
 * replaced, and a key that is missing is written again. Failures are logged and retried. */
#pragma once

#include "fleet/etcd.h"

struct lease;

/* Writes nothing before the first lease_set(). NULL without memory. */
struct lease *lease_new(struct etcd *etcd, const char *name, uint32_t ttl_seconds);
/* The key stays until the lease ends. */
void lease_free(struct lease *lease);

void lease_set(struct lease *lease, const char *value);

/* The body for "lease/revoke", or NULL if there is no lease. */
json_t *lease_identity(const struct lease *lease);
