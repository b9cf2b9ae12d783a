/* The flow table from user space. The program changes records all the while. */
#pragma once

#include "dataplane/state.h"

uint32_t flows_buckets(uint32_t max_flows);

/* Gets each record that is not empty, with the state that was read from it. */
typedef void flow_visitor(void *context, struct lb_record *record, uint64_t state);

/* Buckets are mapped only while they are visited. `first` is a multiple of FLOWS_STRIDE. */
enum {
	FLOWS_STRIDE = 1 << 16
};
int flows_visit(const struct array_map *map, uint32_t first, uint32_t count, flow_visitor *visit,
		void *context);

/* These leave a record alone if its state has changed. */
void flows_clear(struct lb_record *record, uint64_t state, uint64_t tick);
void flows_touch(struct lb_record *record, uint64_t state, uint64_t tick);

/* Copies the records of `from` that `to` lacks. */
int flows_migrate(struct array_map *to, const struct array_map *from, struct error *err);

/* Tells the program the timeouts of the services that are about to be published in `header`. */
void flows_publish(struct dataplane *dp, struct lb_header *header,
		   const struct live_service *services, size_t count);
/* The load constants from LB_CONSTANT_FLOWS on. */
void flows_constants(const struct maps *maps, uint32_t *values);
