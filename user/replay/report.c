#include "replay/report.h"

#include <inttypes.h>
#include <string.h>

#include "dataplane/dataplane.h"
#include "lib/text.h"
#include "replay/flows.h"

enum {
	LABEL_WIDTH = 20
};

#define TALLY_TEXT(backend) ENDPOINT_TEXT(&(backend)->endpoint.address, (backend)->endpoint.port)

static const char *const skip_names[RECORD_KIND_COUNT] = {
	[RECORD_UNKNOWN_LINK] = "unknown_link_type",
	[RECORD_NOT_IP] = "not_ip",
	[RECORD_TOO_SHORT] = "too_short",
	[RECORD_TOO_LONG] = "too_long",
};

/* One of the five outcomes, and the reasons for it that occurred. */
struct outcome {
	const char *name;
	const char *reasons_name; /* in JSON; NULL if it has no reasons */
	uint64_t count;
	struct {
		const char *name;
		uint64_t count;
	} reasons[LB_OUTCOME_COUNT];
	size_t reason_count;
};

enum {
	FORWARDED,
	REPLIED,
	PASSED,
	DROPPED,
	SKIPPED,
	OUTCOMES
};

static void add_reason(struct outcome *outcome, const char *name, uint64_t count)
{
	if (!count)
		return;
	outcome->count += count;
	outcome->reasons[outcome->reason_count].name = name;
	outcome->reasons[outcome->reason_count++].count = count;
}

static void group_outcomes(const struct tally *tally, struct outcome out[OUTCOMES])
{
	out[FORWARDED] = (struct outcome){ "forwarded", .count = tally->outcomes[LB_FORWARDED] };
	add_reason(&out[FORWARDED], "returned", tally->outcomes[LB_RETURNED]);
	out[REPLIED] = (struct outcome){ "replied", .reasons_name = "replies" };
	out[PASSED] = (struct outcome){ "passed", .count = tally->outcomes[LB_PASSED] };
	out[DROPPED] = (struct outcome){ "dropped", .reasons_name = "drops" };
	out[SKIPPED] = (struct outcome){ "skipped", .reasons_name = "skips" };
	add_reason(&out[REPLIED], "ping", tally->outcomes[LB_REPLIED_PING]);
	add_reason(&out[REPLIED], "too_big", tally->outcomes[LB_REPLIED_TOO_BIG]);
	add_reason(&out[REPLIED], "reset", tally->outcomes[LB_REPLIED_RESET]);
	for (int i = LB_FIRST_DROP; i < LB_OUTCOME_COUNT; i++)
		add_reason(&out[DROPPED], dataplane_outcome_name(i), tally->outcomes[i]);
	for (int i = RECORD_FRAME + 1; i < RECORD_KIND_COUNT; i++)
		add_reason(&out[SKIPPED], skip_names[i], tally->records[i]);
}

/* These two take over `value`, and give NULL after any failure so far. */
static json_t *with(json_t *object, const char *key, json_t *value)
{
	if (!json_object_set_new(object, key, value))
		return object;
	json_decref(object);
	return NULL;
}

static json_t *appended(json_t *array, json_t *value)
{
	if (!json_array_append_new(array, value))
		return array;
	json_decref(array);
	return NULL;
}

static json_t *with_count(json_t *object, const char *key, uint64_t count)
{
	return with(object, key, json_integer(count));
}

static json_t *traffic_to_json(const char *key, const char *name,
			       const struct tally_traffic *traffic)
{
	json_t *object = json_pack("{ss sI sI sI}", key, name, "flows", (json_int_t)traffic->flows,
				   "packets", (json_int_t)traffic->packets, "bytes",
				   (json_int_t)traffic->bytes);

	return traffic->returned ? with_count(object, "returned", traffic->returned) : object;
}

static json_t *service_to_json(const struct tally_service *service)
{
	json_t *object = traffic_to_json("name", service->name, &service->traffic);
	json_t *backends = json_array();

	for (size_t i = 0; i < service->backend_count; i++) {
		const struct tally_backend *backend = &service->backends[i];
		const struct endpoint *at = &backend->endpoint;
		json_t *one =
			traffic_to_json("address", ADDRESS_TEXT(&at->address), &backend->traffic);

		backends = appended(backends, at->port ? with_count(one, "port", at->port) : one);
	}
	object = with_count(object, "dropped", service->dropped);
	object = with_count(object, "moved_flows", service->moved_flows);
	return with(object, "backends", backends);
}

/* JSON cannot hold a file's name that is not UTF-8: its other bytes become question marks. */
static json_t *path_to_json(const char *path)
{
	json_t *value = json_string(path);
	char *plain = value ? NULL : strdup(path);

	for (char *at = plain; at && *at; at++)
		if (*at & 0x80)
			*at = '?';
	value = value ?: json_string(plain);
	free(plain);
	return value;
}

static json_t *change_to_json(const struct replay_change *change)
{
	return json_pack("{sI so sb sI sI}", "packet", (json_int_t)change->before, "file",
			 path_to_json(change->path), "applied", change->applied, "open_flows",
			 (json_int_t)change->open_flows, "moved_flows",
			 (json_int_t)change->moved_flows);
}

static json_t *with_outcomes(json_t *report, const struct tally *tally)
{
	struct outcome outcomes[OUTCOMES];

	group_outcomes(tally, outcomes);
	for (const struct outcome *o = outcomes; o < outcomes + OUTCOMES; o++)
		report = with_count(report, o->name, o->count);
	for (const struct outcome *o = outcomes; o < outcomes + OUTCOMES; o++) {
		json_t *reasons;

		if (!o->reasons_name)
			continue;
		reasons = json_object();
		for (size_t i = 0; i < o->reason_count; i++)
			reasons = with_count(reasons, o->reasons[i].name, o->reasons[i].count);
		report = with(report, o->reasons_name, reasons);
	}
	return report;
}

json_t *report_to_json(const struct tally *tally, const struct replay_plan *plan, bool complete)
{
	json_t *report = with_outcomes(with_count(json_object(), "packets", tally->packets), tally);
	json_t *services = json_array(), *changes = json_array();

	for (size_t i = 0; i < tally->service_count; i++)
		services = appended(services, service_to_json(&tally->services[i]));
	for (size_t i = 0; i < plan->change_count; i++)
		changes = appended(changes, change_to_json(&plan->changes[i]));
	if (tally->outcomes[LB_RETURNED])
		report = with_count(report, "returned", tally->outcomes[LB_RETURNED]);
	report = with_count(report, "padded", tally->padded);
	report = with(report, "complete", json_boolean(complete));
	report = with_count(report, "flows", tally->flows);
	report = with_count(report, "moved_flows", tally->moved_flows);
	report = with(report, "flows_estimated", json_boolean(tally->flows_estimated));
	return with(with(report, "services", services), "changes", changes);
}

static void print_outcomes(FILE *to, const struct tally *tally)
{
	struct outcome outcomes[OUTCOMES];

	group_outcomes(tally, outcomes);
	fprintf(to, "%-*s %10" PRIu64 "\n", LABEL_WIDTH, "packets", tally->packets);
	for (const struct outcome *o = outcomes; o < outcomes + OUTCOMES; o++) {
		fprintf(to, "  %-*s %10" PRIu64, LABEL_WIDTH - 2, o->name, o->count);
		for (size_t i = 0; i < o->reason_count; i++)
			fprintf(to, "%s%s %" PRIu64, i ? ", " : "  ", o->reasons[i].name,
				o->reasons[i].count);
		fputc('\n', to);
	}
}

static int address_width(const struct tally *tally)
{
	size_t width = LABEL_WIDTH - 2;

	for (size_t s = 0; s < tally->service_count; s++)
		for (size_t b = 0; b < tally->services[s].backend_count; b++) {
			size_t size = strlen(TALLY_TEXT(&tally->services[s].backends[b]));

			width = size > width ? size : width;
		}
	return width;
}

static void print_service(FILE *to, const struct tally_service *service, int width)
{
	const struct tally_traffic *all = &service->traffic;

	fprintf(to, "\n%s: %" PRIu64 " flow%s, %" PRIu64 " packet%s forwarded", service->name,
		all->flows, plural(all->flows), all->packets, plural(all->packets));
	if (all->returned)
		fprintf(to, ", %" PRIu64 " returned", all->returned);
	if (service->dropped)
		fprintf(to, ", %" PRIu64 " dropped", service->dropped);
	if (service->moved_flows)
		fprintf(to, ", %" PRIu64 " flow%s moved", service->moved_flows,
			plural(service->moved_flows));
	fputc('\n', to);
	if (!all->packets)
		return;
	fprintf(to, "  %-*s %10s %10s %14s %7s\n", width, "BACKEND", "FLOWS", "PACKETS", "BYTES",
		"SHARE");
	for (size_t i = 0; i < service->backend_count; i++) {
		const struct tally_backend *backend = &service->backends[i];
		const struct tally_traffic *traffic = &backend->traffic;

		fprintf(to, "  %-*s %10" PRIu64 " %10" PRIu64 " %14" PRIu64 " %6.1f%%\n", width,
			TALLY_TEXT(backend), traffic->flows, traffic->packets, traffic->bytes,
			100.0 * traffic->packets / all->packets);
	}
}

void report_print(FILE *to, const struct tally *tally, const struct replay_plan *plan)
{
	int width = address_width(tally);

	print_outcomes(to, tally);
	for (size_t i = 0; i < tally->service_count; i++)
		print_service(to, &tally->services[i], width);
	for (size_t i = 0; i < plan->change_count && plan->changes[i].applied; i++) {
		const struct replay_change *change = &plan->changes[i];

		fprintf(to,
			"%s%s, before packet %" PRIu64 ": moves %" PRIu64 " of %" PRIu64
			" open flow%s\n",
			i ? "" : "\n", change->path, change->before, change->moved_flows,
			change->open_flows, plural(change->open_flows));
	}
}

void report_warn(FILE *to, const struct tally *tally, const struct replay_plan *plan)
{
	uint64_t unknown = tally->records[RECORD_UNKNOWN_LINK];

	if (unknown)
		fprintf(to,
			"warning: skipped %" PRIu64
			" record%s of an unknown link type, such as %u; "
			"record on an Ethernet interface or with `tcpdump -i any`\n",
			unknown, plural(unknown), tally->unknown_link_type);
	if (tally->outcomes[LB_PASSED] &&
	    tally->outcomes[LB_PASSED] == tally->records[RECORD_FRAME])
		fputs("warning: no packet is for a service; compare the services' addresses, ports "
		      "and protocols with the recording\n",
		      to);
	if (tally->flows_estimated)
		fprintf(to, "warning: above %d flows, the counts of flows come from a sample\n",
			FLOWS_EXACT);
	for (size_t i = 0; i < plan->change_count; i++)
		if (!plan->changes[i].applied)
			fprintf(to,
				"warning: %s was not applied: it comes before packet %" PRIu64
				", and the last is %" PRIu64 "\n",
				plan->changes[i].path, plan->changes[i].before, tally->packets);
}
