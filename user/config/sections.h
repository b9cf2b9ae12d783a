/* The readers of the file's parts. What they allocate hangs from their target, fault or no fault.
 */
#pragma once

#include "config/reader.h"

extern const struct schema service_schema, backend_schema, health_schema, sync_schema,
	persistence_prefix_schema, rate_limit_schema;

void read_sync(struct reader *r, struct field field, struct config_sync *sync);
void read_services(struct reader *r, struct field list, struct config *config);
void read_backends(struct reader *r, struct field list, struct config_service *service);
/* Needs the service's ports. */
void read_health(struct reader *r, struct field field, struct config_service *service);

/* `fields` are those of a list's key and of its file's. */
void read_list(struct reader *r, const struct field fields[2], struct config_list *list);
void read_service_list(struct reader *r, const struct field fields[2], struct config_list *list);
/* Frees what the reader kept for those two. */
void read_lists_done(struct reader *r);
void read_rate_limit(struct reader *r, struct field field, struct config_rate_limit *limit);
