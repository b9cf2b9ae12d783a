#include "daemon/metrics/snapshot.h"

#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

enum {
	SERVICE_PACKETS,
	SERVICE_BYTES,
	SERVICE_DROPS,
	SERVICE_BACKENDS,
	SERVICE_ACTIVE,
	SERVICE_SLOTS,
	SERVICE_WATCHED,
	SERVICE_COLUMNS,
};

enum {
	BACKEND_PACKETS,
	BACKEND_BYTES,
	BACKEND_HEALTHY,
	BACKEND_DRAINS,
	BACKEND_WEIGHT,
	BACKEND_SLOTS,
	BACKEND_FLOWS,
	BACKEND_COLUMNS,
};

/* By Prometheus's convention, the counters are those whose names end in _total. */
struct family {
	const char *name, *help;
};

static const struct family tabled[SERVICE_COLUMNS + BACKEND_COLUMNS] = {
	[SERVICE_PACKETS] = { "service_packets_total", "Packets forwarded." },
	[SERVICE_BYTES] = { "service_bytes_total", "Bytes of clients' IP packets forwarded." },
	[SERVICE_DROPS] = { "service_drops_total", "Packets dropped." },
	[SERVICE_BACKENDS] = { "service_backends", "Backends, in any state." },
	[SERVICE_ACTIVE] = { "service_active_backends", "Backends that take new flows." },
	[SERVICE_SLOTS] = { "service_slots", "Size of the table." },
	[SERVICE_WATCHED] = { "service_watched_slots", "Slots whose flows are being tracked." },
	[SERVICE_COLUMNS + BACKEND_PACKETS] = { "backend_packets_total", "Packets forwarded." },
	[SERVICE_COLUMNS + BACKEND_BYTES] = { "backend_bytes_total",
					      "Bytes of clients' IP packets forwarded." },
	[SERVICE_COLUMNS + BACKEND_HEALTHY] = { "backend_up", "1 if the backend is healthy." },
	[SERVICE_COLUMNS + BACKEND_DRAINS] = { "backend_draining", "1 if the backend is drained." },
	[SERVICE_COLUMNS + BACKEND_WEIGHT] = { "backend_weight", "The weight in force." },
	[SERVICE_COLUMNS + BACKEND_SLOTS] = { "backend_slots", "Slots that the backend owns." },
	[SERVICE_COLUMNS + BACKEND_FLOWS] = { "backend_flows", "Open flows on record." },
};

struct service_row {
	uint64_t values[SERVICE_COLUMNS];
	char label[2 * CONFIG_NAME_SIZE];
};

struct backend_row {
	uint64_t values[BACKEND_COLUMNS];
	uint32_t service;
	struct address address;
};

struct snapshot {
	struct metrics_source source; /* without its pointers */
	struct dataplane_totals totals;
	bool has_etcd;
	size_t service_count, backend_count;
	struct backend_row *backends; /* after the services */

	bool begun;
	size_t family, row; /* the next to print */
	struct service_row services[];
};

/* `out` has room for twice the text. An interface's name may be any bytes, but a label is UTF-8. */
static const char *escape_label(const char *text, bool is_utf8, char *out)
{
	char *to = out;

	for (; *text; text++) {
		if (*text == '"' || *text == '\\' || *text == '\n')
			*to++ = '\\';
		*to++ = *text == '\n' ? 'n' : !is_utf8 && *text & 0x80 ? '?' : *text;
	}
	*to = '\0';
	return out;
}

size_t snapshot_size(const struct config *config)
{
	size_t size = sizeof(struct snapshot) + config->service_count * sizeof(struct service_row);

	for (size_t i = 0; i < config->service_count; i++)
		size += config->services[i].backend_count * sizeof(struct backend_row);
	return size;
}

static void take_service(struct snapshot *snapshot, const struct metrics_source *source,
			 size_t index)
{
	const struct config_service *service = &source->config->services[index];
	struct service_row *row = &snapshot->services[index];
	struct backend_report backend;
	struct service_report report;

	dataplane_service_report(source->dataplane, index, &report);
	*row = (struct service_row){ .values = { [SERVICE_PACKETS] = report.packets,
						 [SERVICE_BYTES] = report.bytes,
						 [SERVICE_DROPS] = report.dropped,
						 [SERVICE_BACKENDS] = service->backend_count,
						 [SERVICE_SLOTS] = service->table_size,
						 [SERVICE_WATCHED] = report.watched_slots } };
	escape_label(service->name, true, row->label);
	for (size_t i = 0; i < service->backend_count; i++) {
		dataplane_backend_report(source->dataplane, index, i, &backend);
		row->values[SERVICE_ACTIVE] += backend.slots != 0;
		snapshot->backends[snapshot->backend_count++] = (struct backend_row){
			.values = { [BACKEND_PACKETS] = backend.packets,
				    [BACKEND_BYTES] = backend.bytes,
				    [BACKEND_HEALTHY] = backend.healthy,
				    [BACKEND_DRAINS] = service->backends[i].drain,
				    [BACKEND_WEIGHT] = service->backends[i].weight,
				    [BACKEND_SLOTS] = backend.slots,
				    [BACKEND_FLOWS] = backend.flows },
			.service = index,
			.address = service->backends[i].address,
		};
	}
}

struct snapshot *snapshot_take(const struct metrics_source *source)
{
	const struct config *config = source->config;
	struct snapshot *snapshot = malloc(snapshot_size(config));

	if (!snapshot)
		return NULL;
	*snapshot = (struct snapshot){
		.source = *source,
		.has_etcd = config->etcd.endpoint_count,
		.service_count = config->service_count,
		.backends = (struct backend_row *)(snapshot->services + config->service_count),
	};
	snapshot->source.config = NULL;
	snapshot->source.dataplane = NULL;
	dataplane_totals(source->dataplane, &snapshot->totals);
	for (size_t i = 0; i < config->service_count; i++)
		take_service(snapshot, source, i);
	return snapshot;
}

static void print_head(struct evbuffer *out, const char *name, const char *help)
{
	const char *ending = strrchr(name, '_') ?: "";
	const char *type = !strcmp(ending, "_total")     ? "counter"
			   : !strcmp(ending, "_seconds") ? "summary"
							 : "gauge";

	evbuffer_add_printf(out, "# HELP ringlb_%s %s\n# TYPE ringlb_%s %s\n", name, help, name,
			    type);
}

static void print_single(struct evbuffer *out, const char *name, const char *help, uint64_t value)
{
	print_head(out, name, help);
	evbuffer_add_printf(out, "ringlb_%s %" PRIu64 "\n", name, value);
}

static void print_labelled(struct evbuffer *out, const char *name, const char *label,
			   const char *text, uint64_t value)
{
	evbuffer_add_printf(out, "ringlb_%s{%s=\"%s\"} %" PRIu64 "\n", name, label, text, value);
}

static void print_packets(struct evbuffer *out, const uint64_t outcomes[LB_OUTCOME_COUNT])
{
	uint64_t dropped = 0;

	print_head(out, "drops_total", "Packets dropped, by reason.");
	for (int i = LB_FIRST_DROP; i < LB_OUTCOME_COUNT; i++) {
		print_labelled(out, "drops_total", "reason", dataplane_outcome_name(i),
			       outcomes[i]);
		dropped += outcomes[i];
	}
	print_head(out, "packets_total", "Packets seen, by what became of them.");
	print_labelled(out, "packets_total", "outcome", "dropped", dropped);
	for (int i = 0; i < LB_FIRST_DROP; i++)
		if (dataplane_outcome_name(i))
			print_labelled(out, "packets_total", "outcome", dataplane_outcome_name(i),
				       outcomes[i]);
}

static void print_tables(struct evbuffer *out, const struct dataplane_totals *totals)
{
	print_single(out, "flows", "Live records in the flow table.", totals->flows);
	print_single(out, "max_flows", "Records that the flow table holds.", totals->max_flows);
	print_single(out, "flow_table_full_total", "Packets whose flow could not be recorded.",
		     totals->flow_table_full);
	print_single(out, "map_bytes", "Size of the BPF maps.", totals->map_bytes);
	print_head(out, "table_build_seconds", "Time spent building tables.");
	evbuffer_add_printf(out,
			    "ringlb_table_build_seconds_sum %.9f\n"
			    "ringlb_table_build_seconds_count %" PRIu64 "\n",
			    totals->table_build_seconds, totals->table_builds);
}

static void print_interfaces(struct evbuffer *out, const struct metrics_source *source)
{
	char name[2 * IF_NAMESIZE];

	print_single(out, "interfaces", "Interfaces that are attached.", source->link_count);
	if (source->link_count)
		print_head(out, "interface_info", "An attached interface and its XDP mode.");
	for (size_t i = 0; i < source->link_count; i++)
		evbuffer_add_printf(out, "ringlb_interface_info{interface=\"%s\",mode=\"%s\"} 1\n",
				    escape_label(source->links[i].name, false, name),
				    config_xdp_mode_names[source->links[i].mode]);
}

static void print_daemon(struct evbuffer *out, const struct snapshot *snapshot)
{
	const struct metrics_source *source = &snapshot->source;

	print_head(out, "build_info", "The release.");
	print_labelled(out, "build_info", "version", RINGLB_VERSION, 1);
	print_single(out, "reloads_total", "Reloads, failed ones included.", source->reloads);
	print_single(out, "reload_failures_total", "Reloads that were refused.",
		     source->reload_failures);
	print_single(out, "last_reload_successful", "0 while the file is not what is in force.",
		     !source->last_reload_failed);
	print_single(out, "withdrawn", "1 after `ringlb withdraw`.", source->withdrawn);
	if (snapshot->has_etcd)
		print_single(out, "etcd_connected", "1 while etcd answers.",
			     source->etcd_connected);
	print_single(out, "health_checks", "Distinct health checks.", source->health.checks);
	print_head(out, "health_probes_total", "Probes, by result.");
	print_labelled(out, "health_probes_total", "result", "passed", source->health.passed);
	print_labelled(out, "health_probes_total", "result", "failed", source->health.failed);
	print_labelled(out, "health_probes_total", "result", "postponed", source->health.postponed);
}

static void print_row(const struct snapshot *snapshot, struct evbuffer *out)
{
	const char *name = tabled[snapshot->family].name;
	const struct backend_row *backend;

	if (!snapshot->row)
		print_head(out, name, tabled[snapshot->family].help);
	if (snapshot->family < SERVICE_COLUMNS) {
		print_labelled(out, name, "service", snapshot->services[snapshot->row].label,
			       snapshot->services[snapshot->row].values[snapshot->family]);
		return;
	}
	backend = &snapshot->backends[snapshot->row];
	evbuffer_add_printf(out, "ringlb_%s{service=\"%s\",backend=\"%s\"} %" PRIu64 "\n", name,
			    snapshot->services[backend->service].label,
			    ADDRESS_TEXT(&backend->address),
			    backend->values[snapshot->family - SERVICE_COLUMNS]);
}

void snapshot_print(struct snapshot *snapshot, struct evbuffer *out, size_t size)
{
	size_t end = evbuffer_get_length(out) + size;

	if (!snapshot->begun) {
		print_daemon(out, snapshot);
		print_interfaces(out, &snapshot->source);
		print_packets(out, snapshot->totals.outcomes);
		print_tables(out, &snapshot->totals);
		snapshot->begun = true;
	}
	while (snapshot->family < SERVICE_COLUMNS + BACKEND_COLUMNS &&
	       evbuffer_get_length(out) < end) {
		if (snapshot->row < (snapshot->family < SERVICE_COLUMNS
					     ? snapshot->service_count
					     : snapshot->backend_count)) {
			print_row(snapshot, out);
			snapshot->row++;
		} else {
			snapshot->family++;
			snapshot->row = 0;
		}
	}
}
