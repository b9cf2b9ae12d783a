/* The page's document: the balancer as a whole, and the selected services. */
#include <unistd.h>

#include "daemon/page/page.h"
#include "lib/clock.h"

static enum snapshot_depth choose(void *context, const struct config_service *service)
{
	const struct page_selection *selection = context;

	for (size_t i = 0; i < selection->count; i++)
		if (selection->services[i] == service)
			return SNAPSHOT_DETAILS;
	return SNAPSHOT_SKIP;
}

static json_t *node_name(const struct config *config)
{
	char host[65] = "";

	gethostname(host, sizeof(host) - 1);
	return control_text(*config->node ? config->node : host);
}

static json_t *describe_interfaces(const struct snapshot *snapshot)
{
	json_t *interfaces = json_array();

	for (size_t i = 0; i < snapshot->link_count; i++) {
		const struct link_info *link = &snapshot->links[i];

		json_array_append_new(interfaces,
				      json_pack("{s:o,s:s,s:s*}", "name", control_text(link->name),
						"mode", config_xdp_mode_names[link->mode],
						"problem", link->problem));
	}
	return interfaces;
}

static json_t *describe_totals(const struct dataplane_totals *totals)
{
	json_t *drops = json_object();

	for (int drop = LB_FIRST_DROP; drop < LB_OUTCOME_COUNT; drop++)
		json_object_set_new(drops, dataplane_outcome_name(drop),
				    json_integer((json_int_t)totals->outcomes[drop]));
	return json_pack("{s:I,s:I,s:I,s:I,s:o}", "forwarded",
			 (json_int_t)totals->outcomes[LB_FORWARDED], "returned",
			 (json_int_t)totals->outcomes[LB_RETURNED], "flows",
			 (json_int_t)totals->flows, "max_flows", (json_int_t)totals->max_flows,
			 "drops", drops);
}

/* Its errors quote values from etcd, and its endpoint may hold a password. */
static json_t *describe_fleet(const json_t *fleet)
{
	return json_pack("{s:O,s:O,s:I}", "connected", json_object_get(fleet, "connected"),
			 "revision", json_object_get(fleet, "revision"), "errors",
			 (json_int_t)json_array_size(json_object_get(fleet, "errors")));
}

static json_t *describe_balancer(const struct config *config, const struct snapshot *snapshot)
{
	const json_t *sections = snapshot->sections;

	return json_pack("{s:s,s:o,s:I,s:I,s:o,s:o,s:o,s:O*,s:O*,s:o*}", "version", RINGLB_VERSION,
			 "node", node_name(config), "clock_ms", (json_int_t)clock_now_ms(), "time",
			 (json_int_t)time(NULL), "not_ready", control_text(snapshot->unready),
			 "interfaces", describe_interfaces(snapshot), "totals",
			 describe_totals(&snapshot->totals), "warnings",
			 json_object_get(sections, "warnings"), "peers",
			 json_object_get(json_object_get(sections, "sync"), "peers"), "fleet",
			 describe_fleet(json_object_get(sections, "fleet")));
}

static json_t *describe_selection(const struct config *config, const struct page_index *index,
				  const struct page_selection *selection)
{
	return json_pack("{s:I,s:I,s:I,s:i,s:{s:I,s:I,s:I},s:[]}", "service_count",
			 (json_int_t)config->service_count, "matches",
			 (json_int_t)selection->matches, "page", (json_int_t)selection->page,
			 "page_size", PAGE_SERVICES, "states", "up",
			 (json_int_t)index->states[BACKEND_UP], "down",
			 (json_int_t)index->states[BACKEND_DOWN], "draining",
			 (json_int_t)index->states[BACKEND_DRAINING], "services");
}

json_t *page_document(struct daemon *daemon, const struct page_query *query,
		      struct page_index *index)
{
	struct page_selection selection;
	const struct snapshot_scope scope = { .choose = choose, .context = &selection };
	struct snapshot *snapshot;
	json_t *document;
	int failed;

	page_select(daemon, query, index, &selection);
	snapshot = daemon_snapshot(daemon, &scope);
	if (!snapshot)
		return NULL;
	document = describe_balancer(daemon->config, snapshot);
	failed = json_object_update_new(document,
					describe_selection(daemon->config, index, &selection));
	for (size_t i = 0; !failed && i < snapshot->service_count; i++)
		failed = json_array_append_new(
			json_object_get(document, "services"),
			page_describe_service(daemon, query, &snapshot->services[i]));
	snapshot_free(snapshot);
	if (!failed)
		return document;
	json_decref(document);
	return NULL;
}
