/* The readers of the file's parts. What they allocate hangs from their target, fault or no fault.
 */
#pragma once

#include "config/reader.h"

void read_services(struct reader *r, struct field list, struct config *config);
/* These two need the service's ports and table size. */
void read_backends(struct reader *r, struct field list, struct config_service *service);
void read_health(struct reader *r, struct field field, struct config_service *service);
