/* Which services a request asks for. */
#include <event2/keyvalq_struct.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "daemon/page/page.h"

static bool copy_field(const struct evkeyvalq *fields, const char *key, char *out, size_t size)
{
	return (size_t)snprintf(out, size, "%s", evhttp_find_header(fields, key) ?: "") < size;
}

bool page_parse_query(const char *text, struct page_query *out)
{
	struct evkeyvalq fields;
	char page[10];
	bool sound;

	*out = (struct page_query){ 0 };
	if (evhttp_parse_query_str(text ?: "", &fields))
		return false;
	sound = copy_field(&fields, "search", out->search, sizeof(out->search)) &&
		copy_field(&fields, "service", out->service, sizeof(out->service)) &&
		copy_field(&fields, "page", page, sizeof(page)) &&
		!page[strspn(page, "0123456789")];
	out->trouble = evhttp_find_header(&fields, "trouble");
	out->page = sound ? strtoul(page, NULL, 10) : 0;
	evhttp_clear_headers(&fields);
	return sound;
}

/* Spelling out addresses is most of a search's cost. */
static bool may_be_in_address(const char *search)
{
	return !search[strspn(search, "0123456789abcdefABCDEF.:[]")];
}

bool page_finds_service(const char *search, const struct config_service *service)
{
	if (strcasestr(service->name, search))
		return true;
	for (size_t i = 0; i < service->address_count && may_be_in_address(search); i++)
		if (strcasestr(ADDRESS_TEXT(&service->addresses[i]), search))
			return true;
	return false;
}

bool page_finds_backend(const char *search, const struct config_backend *backend)
{
	return strcasestr(backend->name, search) ||
	       (may_be_in_address(search) && strcasestr(BACKEND_TEXT(backend), search));
}

static void search_services(const struct config *config, const char *search,
			    struct page_index *index)
{
	for (size_t s = 0; s < config->service_count; s++) {
		const struct config_service *service = &config->services[s];

		index->found[s] = page_finds_service(search, service);
		for (size_t b = 0; !index->found[s] && b < service->backend_count; b++)
			index->found[s] = page_finds_backend(search, &service->backends[b]);
	}
	snprintf(index->search, sizeof(index->search), "%s", search);
	index->searched = true;
}

static void count_states(const struct daemon *daemon, struct page_index *index)
{
	memset(index->states, 0, sizeof(index->states));
	for (size_t s = 0; s < daemon->config->service_count; s++) {
		const struct config_service *service = &daemon->config->services[s];
		bool serves = false, ails = false;

		for (size_t b = 0; b < service->backend_count; b++) {
			const struct config_backend *backend = &service->backends[b];
			struct backend_report report;

			dataplane_backend_report(daemon->dataplane, s, b, &report);
			index->states[report.state]++;
			serves |= report.slots != 0;
			ails |= report.state != BACKEND_UP ||
				ROUTES_PROBLEM(daemon->routes, service, backend);
		}
		index->troubled[s] = ails || !serves;
	}
	index->counted = true;
}

static void take_page(const struct config *config, const struct page_query *query,
		      const struct page_index *index, struct page_selection *out)
{
	out->count = out->matches = 0;
	for (size_t s = 0; s < config->service_count; s++)
		if (index->found[s] && (!query->trouble || index->troubled[s]) &&
		    out->matches++ / PAGE_SERVICES == out->page)
			out->services[out->count++] = &config->services[s];
}

void page_select(const struct daemon *daemon, const struct page_query *query,
		 struct page_index *index, struct page_selection *out)
{
	const struct config *config = daemon->config;

	*out = (struct page_selection){ 0 };
	if (!index->counted)
		count_states(daemon, index);
	if (*query->service) {
		out->services[0] = config_find_service(config, query->service);
		out->count = out->matches = out->services[0] != NULL;
		return;
	}
	if (!index->searched || strcmp(index->search, query->search))
		search_services(config, query->search, index);
	out->page = query->page;
	take_page(config, query, index, out);
	out->page = page_clamp(query->page, out->matches, PAGE_SERVICES);
	if (out->page != query->page)
		take_page(config, query, index, out);
}
