/* Serves the status page. However many are open, they get only a share of the loop's time. */
#include "daemon/page/page.h"

#include <stdlib.h>
#include <string.h>
#include <sys/param.h>

#define POLICY                                                                                     \
	"default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src "    \
	"'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; "                    \
	"require-trusted-types-for 'script'"

enum {
	TIME_SHARE = 10, /* one part in this many */
	BURST_US = 100000,
	HTTP_TOO_MANY_REQUESTS = 429,
};

struct page {
	struct page_index index;
	int64_t paid_until; /* when the time spent on documents is no more than their share */
};

static int64_t microseconds(clockid_t clock)
{
	struct timespec now;

	clock_gettime(clock, &now);
	return (int64_t)now.tv_sec * 1000000 + now.tv_nsec / 1000;
}

static void answer(struct evhttp_request *request, int code, const char *type, const char *body,
		   size_t size)
{
	struct evkeyvalq *headers = evhttp_request_get_output_headers(request);

	evhttp_add_header(headers, "Content-Type", type);
	evhttp_add_header(headers, "Content-Security-Policy", POLICY);
	evhttp_add_header(headers, "X-Content-Type-Options", "nosniff");
	evhttp_add_header(headers, "Referrer-Policy", "no-referrer");
	evhttp_add_header(headers, "Cache-Control", "no-store");
	if (evhttp_request_get_command(request) != EVHTTP_REQ_HEAD)
		evbuffer_add(evhttp_request_get_output_buffer(request), body, size);
	evhttp_send_reply(request, code, NULL, NULL);
}

static void refuse(struct evhttp_request *request, int code, const char *why)
{
	answer(request, code, "text/plain; charset=utf-8", why, strlen(why));
}

static void send_document(struct daemon *daemon, struct page *page, struct evhttp_request *request)
{
	const char *fields = evhttp_uri_get_query(evhttp_request_get_evhttp_uri(request));
	struct page_query query;
	json_t *document;
	char *text;

	if (!page_parse_query(fields, &query))
		return refuse(request, HTTP_BADREQUEST, "the query is malformed, or too long\n");
	document = page_document(daemon, &query, &page->index);
	text = json_dumps(document, JSON_COMPACT);
	if (text)
		answer(request, HTTP_OK, "application/json", text, strlen(text));
	else
		refuse(request, HTTP_SERVUNAVAIL, "out of memory\n");
	free(text);
	json_decref(document);
}

static void serve_document(struct daemon *daemon, struct page *page, struct evhttp_request *request)
{
	int64_t now = microseconds(CLOCK_MONOTONIC), cpu = microseconds(CLOCK_THREAD_CPUTIME_ID);

	if (page->paid_until - now > (int64_t)TIME_SHARE * BURST_US)
		return refuse(request, HTTP_TOO_MANY_REQUESTS, "too many pages are open\n");
	send_document(daemon, page, request);
	page->paid_until = MAX(page->paid_until, now) +
			   TIME_SHARE * (microseconds(CLOCK_THREAD_CPUTIME_ID) - cpu);
}

static bool serve(struct daemon *daemon, void *self, struct evhttp_request *request,
		  const char *path)
{
	const struct page_asset *asset = page_find_asset(path);

	if (asset)
		answer(request, HTTP_OK, asset->type, asset->start, asset->end - asset->start);
	else if (!strcmp(path, "/page.json"))
		serve_document(daemon, self, request);
	else
		return false;
	return true;
}

static int follow(struct daemon *daemon, void *self, const struct config *next, struct error *err)
{
	struct page *page = self;

	(void)daemon, (void)next, (void)err;
	page->index.searched = false;
	return 0;
}

static void applied(struct daemon *daemon, void *self)
{
	struct page *page = self;

	(void)daemon;
	page->index.counted = false;
}

const struct part part_page = {
	.size = sizeof(struct page), .follow = follow, .applied = applied, .serve = serve
};
