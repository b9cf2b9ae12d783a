/* One moment's state, from which `status`, the metrics and the status page are all printed. It is
 * copied in one step and has no pointer into the daemon, so it can be printed a piece at a time
 * while the loop turns and the configuration changes. Services and backends are plain rows, since
 * there may be 500,000; the little that the parts add is JSON and ready text. */
#pragma once

#include <event2/buffer.h>
#include <jansson.h>
#include <time.h>

#include "dataplane/dataplane.h"
#include "dataplane/flow_report.h"
#include "dataplane/links.h"
#include "dataplane/nat/nat.h"
#include "lib/pool.h"

struct evhttp_request;

enum {
	SNAPSHOT_TEXT_SIZE = 512
};

/* No text is NULL. */
struct snapshot_diagnosis {
	const char *reason, *next_hop_problem;
	time_t since;
};

struct snapshot_backend {
	struct backend_report report;
	struct address address;
	bool drain, backup, guest;
	uint16_t port; /* its own, or 0 */
	uint16_t weight;
	uint32_t service; /* its row */
	const char *name;
	struct snapshot_diagnosis diagnosis;
	struct nat_backend_report nat;
	const struct drain_outlook *outlook; /* with details, while it drains; else NULL */
};

struct snapshot_service {
	size_t index; /* in the configuration that was in force */
	const char *name;
	const char *digest; /* "" without details */
	const struct address *addresses;
	const struct config_range *ports;
	size_t address_count, port_count;
	bool protocols[PROTOCOL_COUNT];
	enum config_forward forward;
	bool translates; /* so its replies pass the balancer */
	uint32_t table_size;
	uint32_t persistence; /* milliseconds; 0: off */
	bool recording;       /* its flows are being put on record, and so counted by the sweeps */
	struct service_report report;
	uint64_t watch_left_ms;
	size_t backend_count;
	size_t active, healthy, draining;  /* of the backends; the active ones own slots */
	struct snapshot_backend *backends; /* NULL if the scope leaves them out */
};

struct snapshot {
	struct dataplane_totals totals;
	struct link_info links[CONFIG_MAX_INTERFACES];
	size_t link_count;
	bool withdrawn;
	const char *unready; /* "" if this balancer should get traffic, else why not */
	struct snapshot_service *services;
	size_t service_count;
	struct snapshot_backend *backends; /* the services' rows, end to end */
	size_t backend_count;

	json_t *sections;         /* the parts' members of the object that `status` prints */
	struct evbuffer *metrics; /* the parts' metrics; see metrics/exposition.h */
	struct pool pool;
};

/* What a snapshot is taken from. The pointers need last only until the loop next runs. */
struct snapshot_source {
	struct dataplane *dataplane;
	const struct config *config; /* the one last applied */
	struct link_info links[CONFIG_MAX_INTERFACES];
	size_t link_count;
	bool withdrawn;
	const char *unready; /* a part's reason, or NULL */

	/* All optional. A diagnosis may point into `text`. */
	void (*diagnose)(void *context, size_t service, size_t backend,
			 struct snapshot_diagnosis *out, char text[SNAPSHOT_TEXT_SIZE]);
	void (*report)(void *context, struct snapshot *snapshot);
	bool (*serve)(void *context, struct evhttp_request *request, const char *path);
	void *context;
};

enum snapshot_depth {
	SNAPSHOT_SKIP,
	SNAPSHOT_SERVICE,  /* its row, with the counts of its backends */
	SNAPSHOT_BACKENDS, /* and their rows */
	SNAPSHOT_DETAILS,  /* and the digest, and the backends' names and diagnoses */
};

struct snapshot_scope {
	enum snapshot_depth depth; /* of every service, unless there is `choose` */
	/* Called once for each service, in order. */
	enum snapshot_depth (*choose)(void *context, const struct config_service *service);
	void *context;
};

/* About the memory that a snapshot of everything takes. */
size_t snapshot_size(const struct config *config);
/* NULL without memory. */
struct snapshot *snapshot_take(const struct snapshot_source *source,
			       const struct snapshot_scope *scope);
void snapshot_free(struct snapshot *snapshot);

/* For a part's `report`. Takes the reference to `value`. Anyone who may read `status` or the page
 * sees it, so it holds no secret and no client's address. */
void snapshot_add_section(struct snapshot *snapshot, const char *key, json_t *value);
/* A sentence for the operator, with the remedy, under "warnings". */
void snapshot_warn(struct snapshot *snapshot, const char *format, ...)
	__attribute__((format(printf, 2, 3)));

/* {"waits_for", "flows", "clients", "left"} */
json_t *snapshot_describe_drain(const struct drain_outlook *outlook);

/* NULL if this balancer should get traffic, else why not. */
const char *snapshot_unready(const struct snapshot_source *source);
