/* The status page is a few fixed files and one JSON document, which the browser asks for every
 * second. The browser keeps the history and works out the rates, so the daemon stores nothing for a
 * page, and does nothing while none is open.
 *
 * A document holds one screenful: the *selection* picks a few services by search and page number,
 * and only those are put in the snapshot. Anybody who can reach the `metrics` address reads it, so
 * it names its fields one by one, and takes no section of `status` whole that could quote a file.
 */
#pragma once

#include "daemon/state.h"

/* assets.c */

struct page_asset {
	const char *path, *type;
	const char *start, *end;
};

/* NULL where there is none. */
const struct page_asset *page_find_asset(const char *path);

/* selection.c */

enum {
	PAGE_SERVICES = 10,
	PAGE_SEARCH_SIZE = CONFIG_NAME_SIZE,
};

struct page_query {
	char search[PAGE_SEARCH_SIZE];
	char service[CONFIG_NAME_SIZE]; /* only this one, whose backends `page` then counts */
	bool trouble;                   /* only what is not simply up */
	size_t page;                    /* from 0 */
};

/* What takes a walk over every backend to know. The owner clears a flag when its part is stale. */
struct page_index {
	bool counted, searched;
	size_t states[BACKEND_DRAINING + 1];
	bool troubled[CONFIG_MAX_SERVICES];
	char search[PAGE_SEARCH_SIZE];
	bool found[CONFIG_MAX_SERVICES];
};

struct page_selection {
	const struct config_service *services[PAGE_SERVICES];
	size_t count;
	size_t matches; /* on all pages */
	size_t page;    /* the one asked for, or the last */
};

/* False for a query string that is malformed or too long. */
bool page_parse_query(const char *text, struct page_query *out);
void page_select(const struct daemon *daemon, const struct page_query *query,
		 struct page_index *index, struct page_selection *out);

/* Whether the search finds a service by its own name or address, and a backend by its. */
bool page_finds_service(const char *search, const struct config_service *service);
bool page_finds_backend(const char *search, const struct config_backend *backend);

/* The page that is there instead of `page`, of `count` things at `size` a page. */
static inline size_t page_clamp(size_t page, size_t count, size_t size)
{
	size_t last = count ? (count - 1) / size : 0;

	return page < last ? page : last;
}

/* services.c. NULL without memory. */
json_t *page_describe_service(const struct daemon *daemon, const struct page_query *query,
			      const struct snapshot_service *service);

/* document.c. NULL without memory. */
json_t *page_document(struct daemon *daemon, const struct page_query *query,
		      struct page_index *index);
