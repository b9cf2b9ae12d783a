#include "daemon/metrics/exposition.h"

#include <inttypes.h>
#include <string.h>

#include "lib/escape.h"

enum {
	LABEL_SIZE = 2 * CONFIG_NAME_SIZE
};

enum rows {
	OF_SERVICES,
	OF_BACKENDS,
	OF_NAT_BACKENDS
};

/* A metric with a line for each service or backend, and the member of the row that it shows. */
struct family {
	const char *name, *help;
	enum rows rows;
	size_t offset, size;
};

#define MEMBER(type, member) offsetof(type, member), sizeof(((type *)0)->member)
#define SERVICE(member) OF_SERVICES, MEMBER(struct snapshot_service, member)
#define BACKEND(member) OF_BACKENDS, MEMBER(struct snapshot_backend, member)
#define NAT_BACKEND(member) OF_NAT_BACKENDS, MEMBER(struct snapshot_backend, member)

static const struct family families[] = {
	{ "service_packets_total", "Packets forwarded.", SERVICE(report.packets) },
	{ "service_bytes_total", "Bytes of clients' IP packets forwarded.", SERVICE(report.bytes) },
	{ "service_drops_total", "Packets dropped.", SERVICE(report.dropped) },
	{ "service_backends", "Backends, in any state.", SERVICE(backend_count) },
	{ "service_active_backends", "Backends that take new flows.", SERVICE(active) },
	{ "service_healthy_backends", "Backends that pass their check.", SERVICE(healthy) },
	{ "service_slots", "Size of the table.", SERVICE(table_size) },
	{ "service_watched_slots", "Slots whose flows are being tracked.",
	  SERVICE(report.watched_slots) },
	{ "backend_packets_total", "Packets forwarded.", BACKEND(report.packets) },
	{ "backend_bytes_total", "Bytes of clients' IP packets forwarded.", BACKEND(report.bytes) },
	{ "backend_up", "1 if the backend is healthy.", BACKEND(report.healthy) },
	{ "backend_draining", "1 if the backend is drained.", BACKEND(drain) },
	{ "backend_weight", "The weight in force.", BACKEND(weight) },
	{ "backend_slots", "Slots that the backend owns.", BACKEND(report.slots) },
	{ "backend_flows", "Open flows on record.", BACKEND(report.flows) },
	{ "backend_connections_total", "New connections.", BACKEND(report.opened) },
	{ "backend_reply_packets_total", "Replies sent on to clients.",
	  NAT_BACKEND(report.returned_packets) },
	{ "backend_reply_bytes_total", "Bytes of the replies' IP packets.",
	  NAT_BACKEND(report.returned_bytes) },
	{ "backend_nat_ports", "Source ports that fullnat has towards the backend.",
	  NAT_BACKEND(nat.ports) },
	{ "backend_nat_ports_used", "Those that established connections hold.",
	  NAT_BACKEND(nat.ports_used) },
};

static uint64_t value_of(const struct family *family, const void *row)
{
	const void *member = (const char *)row + family->offset;

	switch (family->size) {
	case sizeof(uint8_t):
		return *(const uint8_t *)member;
	case sizeof(uint16_t):
		return *(const uint16_t *)member;
	case sizeof(uint32_t):
		return *(const uint32_t *)member;
	default:
		return *(const uint64_t *)member;
	}
}

/* An interface's name may be any bytes, but a label is UTF-8. */
static const char *escape_label(const char *text, char out[LABEL_SIZE])
{
	bool is_utf8 = escape_is_utf8(text, strlen(text));
	char *to = out;

	for (; *text && to < out + LABEL_SIZE - 2; text++) {
		if (*text == '"' || *text == '\\' || *text == '\n')
			*to++ = '\\';
		*to++ = *text == '\n' ? 'n' : !is_utf8 && *text & 0x80 ? '?' : *text;
	}
	*to = '\0';
	return out;
}
#define LABEL(text) escape_label(text, (char[LABEL_SIZE]){ 0 })

void metric_head(struct evbuffer *out, const char *name, const char *help)
{
	const char *ending = strrchr(name, '_') ?: "";
	const char *type = !strcmp(ending, "_total")     ? "counter"
			   : !strcmp(ending, "_seconds") ? "summary"
							 : "gauge";

	evbuffer_add_printf(out, "# HELP ringlb_%s %s\n# TYPE ringlb_%s %s\n", name, help, name,
			    type);
}

void metric_single(struct evbuffer *out, const char *name, const char *help, uint64_t value)
{
	metric_head(out, name, help);
	evbuffer_add_printf(out, "ringlb_%s %" PRIu64 "\n", name, value);
}

void metric_labelled(struct evbuffer *out, const char *name, const char *label, const char *text,
		     uint64_t value)
{
	evbuffer_add_printf(out, "ringlb_%s{%s=\"%s\"} %" PRIu64 "\n", name, label, LABEL(text),
			    value);
}

static void print_packets(struct evbuffer *out, const uint64_t outcomes[LB_OUTCOME_COUNT])
{
	uint64_t dropped = 0;

	metric_head(out, "drops_total", "Packets dropped, by reason.");
	for (int i = LB_FIRST_DROP; i < LB_OUTCOME_COUNT; i++) {
		metric_labelled(out, "drops_total", "reason", dataplane_outcome_name(i),
				outcomes[i]);
		dropped += outcomes[i];
	}
	metric_head(out, "packets_total", "Packets seen, by what became of them.");
	metric_labelled(out, "packets_total", "outcome", "dropped", dropped);
	for (int i = 0; i < LB_FIRST_DROP; i++)
		if (dataplane_outcome_name(i))
			metric_labelled(out, "packets_total", "outcome", dataplane_outcome_name(i),
					outcomes[i]);
}

static void print_tables(struct evbuffer *out, const struct dataplane_totals *totals)
{
	metric_single(out, "flows", "Live records in the flow table.", totals->flows);
	metric_single(out, "max_flows", "Records that the flow table holds.", totals->max_flows);
	metric_single(out, "flow_table_full_total", "Packets whose flow could not be recorded.",
		      totals->flow_table_full);
	metric_single(out, "map_bytes", "Size of the BPF maps.", totals->map_bytes);
	metric_head(out, "table_build_seconds", "Time spent building tables.");
	evbuffer_add_printf(out,
			    "ringlb_table_build_seconds_sum %.9f\n"
			    "ringlb_table_build_seconds_count %" PRIu64 "\n",
			    totals->table_build_seconds, totals->table_builds);
}

static void print_daemon(struct evbuffer *out, const struct snapshot *snapshot)
{
	metric_head(out, "build_info", "The release.");
	metric_labelled(out, "build_info", "version", RINGLB_VERSION, 1);
	metric_single(out, "withdrawn", "1 after `ringlb withdraw`.", snapshot->withdrawn);
	metric_single(out, "ready", "1 while /healthz answers 200.", !*snapshot->unready);
	metric_single(out, "interfaces", "Interfaces that are attached.", snapshot->link_count);
	if (snapshot->link_count)
		metric_head(out, "interface_info", "An attached interface and its XDP mode.");
	for (size_t i = 0; i < snapshot->link_count; i++)
		evbuffer_add_printf(out, "ringlb_interface_info{interface=\"%s\",mode=\"%s\"} 1\n",
				    LABEL(snapshot->links[i].name),
				    config_xdp_mode_names[snapshot->links[i].mode]);
	metric_head(out, "interface_up", "1 while an attached interface has a link.");
	for (size_t i = 0; i < snapshot->link_count; i++)
		metric_labelled(out, "interface_up", "interface", snapshot->links[i].name,
				!snapshot->links[i].problem);
}

static void print_backends(struct evbuffer *out, const struct family *family,
			   const struct snapshot_service *service)
{
	const char *label = LABEL(service->name);

	for (size_t i = 0; i < service->backend_count; i++)
		if (!service->backends[i].guest)
			evbuffer_add_printf(
				out, "ringlb_%s{service=\"%s\",backend=\"%s\"} %" PRIu64 "\n",
				family->name, label, BACKEND_TEXT(&service->backends[i]),
				value_of(family, &service->backends[i]));
}

/* One service's lines of one family. */
static void print_next(struct exposition *text, struct evbuffer *out)
{
	const struct snapshot_service *service = &text->snapshot->services[text->service];
	const struct family *family = &families[text->family];

	if (!text->service)
		metric_head(out, family->name, family->help);
	if (family->rows == OF_SERVICES)
		metric_labelled(out, family->name, "service", service->name,
				value_of(family, service));
	else if (family->rows == OF_BACKENDS || service->translates)
		print_backends(out, family, service);
	if (++text->service == text->snapshot->service_count) {
		text->service = 0;
		text->family++;
	}
}

void exposition_print(struct exposition *text, struct evbuffer *out, size_t size)
{
	const struct snapshot *snapshot = text->snapshot;
	size_t end = evbuffer_get_length(out) + size;

	if (!text->begun) {
		print_daemon(out, snapshot);
		print_packets(out, snapshot->totals.outcomes);
		print_tables(out, &snapshot->totals);
		evbuffer_add_buffer(out, snapshot->metrics);
		text->begun = true;
	}
	while (snapshot->service_count && text->family < sizeof(families) / sizeof(*families) &&
	       evbuffer_get_length(out) < end)
		print_next(text, out);
}
