#include "daemon/metrics.h"

#include <errno.h>
#include <event2/bufferevent.h>
#include <event2/listener.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "daemon/metrics/conn_limit.h"
#include "daemon/metrics/exposition.h"

enum {
	MAX_HEADERS = 16384,
	PATIENCE_SECONDS = 60,
	PIECE_BYTES = 128 << 10,   /* printed in one turn of the loop */
	SNAPSHOT_BYTES = 64 << 20, /* for all scrapes under way, unless there is only one */
	BACKLOG = 128,
};
_Static_assert((int)MAX_HEADERS < CONN_LIMIT_MAX_INPUT,
	       "an endless header line must be seen as one");

struct metrics {
	struct evhttp *http;
	struct conn_limit *conn_limit;
	struct address address;
	uint16_t port;
	void (*describe)(void *context, struct snapshot_source *out);
	void *context;
	size_t snapshot_bytes;
};

struct scrape {
	struct metrics *metrics;
	struct evhttp_request *request;
	struct exposition text;
	size_t size;
	struct evbuffer *piece;
};

static void add_header(struct evhttp_request *request, const char *name, const char *value)
{
	evhttp_add_header(evhttp_request_get_output_headers(request), name, value);
}

static void answer(struct evhttp_request *request, int code, const char *text)
{
	if (evhttp_request_get_command(request) != EVHTTP_REQ_HEAD)
		evbuffer_add_printf(evhttp_request_get_output_buffer(request), "%s\n", text);
	add_header(request, "Content-Type", "text/plain; charset=utf-8");
	evhttp_send_reply(request, code, NULL, NULL);
}

static void scrape_free(struct scrape *scrape)
{
	scrape->metrics->snapshot_bytes -= scrape->size;
	if (scrape->piece)
		evbuffer_free(scrape->piece);
	snapshot_free(scrape->text.snapshot);
	free(scrape);
}

static struct scrape *scrape_new(struct metrics *metrics, const struct snapshot_source *source)
{
	const struct snapshot_scope scope = { .depth = SNAPSHOT_BACKENDS };
	size_t size = snapshot_size(source->config);
	struct scrape *scrape;

	if (metrics->snapshot_bytes && metrics->snapshot_bytes + size > SNAPSHOT_BYTES)
		return NULL;
	scrape = malloc(sizeof(*scrape));
	if (!scrape)
		return NULL;
	*scrape = (struct scrape){ .metrics = metrics,
				   .text.snapshot = snapshot_take(source, &scope),
				   .size = size,
				   .piece = evbuffer_new() };
	metrics->snapshot_bytes += size;
	if (scrape->text.snapshot && scrape->piece)
		return scrape;
	scrape_free(scrape);
	return NULL;
}

/* A connection that fails leaves its unfinished request to us; one that is freed does not. */
static void on_hang_up(struct evhttp_connection *connection, void *context)
{
	struct scrape *scrape = context;

	(void)connection;
	if (!evhttp_request_get_connection(scrape->request))
		evhttp_send_reply_end(scrape->request);
	scrape_free(scrape);
}

static void send_piece(struct evhttp_connection *connection, void *context)
{
	struct scrape *scrape = context;

	exposition_print(&scrape->text, scrape->piece, PIECE_BYTES);
	if (evbuffer_get_length(scrape->piece)) {
		evhttp_send_reply_chunk_with_cb(scrape->request, scrape->piece, send_piece, scrape);
		return;
	}
	evhttp_connection_set_closecb(connection, NULL, NULL);
	evhttp_send_reply_end(scrape->request);
	scrape_free(scrape);
}

static void serve_metrics(struct metrics *metrics, struct evhttp_request *request,
			  const struct snapshot_source *source)
{
	struct evhttp_connection *connection = evhttp_request_get_connection(request);
	struct scrape *scrape = scrape_new(metrics, source);

	if (!scrape) {
		answer(request, HTTP_SERVUNAVAIL, "too many scrapes are under way");
		return;
	}
	scrape->request = request;
	add_header(request, "Content-Type", "text/plain; version=0.0.4; charset=utf-8");
	/* Where the length is unknown, an HTTP/1.0 client needs the connection's end. */
	add_header(request, "Connection", "close");
	evhttp_remove_header(evhttp_request_get_input_headers(request), "Connection");
	bufferevent_set_max_single_write(evhttp_connection_get_bufferevent(connection),
					 2 * PIECE_BYTES);
	evhttp_connection_set_closecb(connection, on_hang_up, scrape);
	evhttp_send_reply_start(request, HTTP_OK, NULL);
	send_piece(connection, scrape);
}

static void route(struct metrics *metrics, struct evhttp_request *request,
		  const struct snapshot_source *source)
{
	const char *path = evhttp_uri_get_path(evhttp_request_get_evhttp_uri(request)) ?: "";

	if (!strcmp(path, "/healthz")) {
		const char *fault = snapshot_unready(source);

		answer(request, fault ? HTTP_SERVUNAVAIL : HTTP_OK, fault ?: "ok");
	} else if (strcmp(path, "/metrics")) {
		if (!source->serve || !source->serve(source->context, request, path))
			answer(request, HTTP_NOTFOUND, "there are /metrics and /healthz");
	} else if (evhttp_request_get_command(request) == EVHTTP_REQ_HEAD) {
		answer(request, HTTP_OK, "");
	} else {
		serve_metrics(metrics, request, source);
	}
}

static void on_request(struct evhttp_request *request, void *context)
{
	enum evhttp_cmd_type method = evhttp_request_get_command(request);
	struct snapshot_source source = { 0 };
	struct metrics *metrics = context;

	if (method != EVHTTP_REQ_GET && method != EVHTTP_REQ_HEAD) {
		add_header(request, "Allow", "GET, HEAD");
		answer(request, HTTP_BADMETHOD, "this listener is read-only");
		return;
	}
	metrics->describe(metrics->context, &source);
	if (source.config)
		route(metrics, request, &source);
	else
		answer(request, HTTP_SERVUNAVAIL, "the daemon is starting");
}

static int explain_bind(const struct metrics *metrics, int code, struct error *err)
{
	bool ipv6 = metrics->address.family == AF_INET6;

	return error_set(
		err, code, "metrics: cannot listen at %s%s%s:%u: %s; %s", ipv6 ? "[" : "",
		ADDRESS_TEXT(&metrics->address), ipv6 ? "]" : "", metrics->port, strerror(-code),
		code == -EACCES       ? "a port below 1024 needs CAP_NET_BIND_SERVICE"
		: code == -EADDRINUSE ? "choose another port, or see `ss -ltnp` for its holder"
				      : "choose an address of this host");
}

static int start_listening(struct metrics *metrics, struct event_base *base, struct error *err)
{
	struct sockaddr_storage local;
	socklen_t size = address_to_socket(&metrics->address, metrics->port, &local);
	struct evconnlistener *listener = evconnlistener_new_bind(
		base, NULL, NULL, LEV_OPT_CLOSE_ON_FREE | LEV_OPT_CLOSE_ON_EXEC | LEV_OPT_REUSEABLE,
		BACKLOG, (struct sockaddr *)&local, size);

	if (!listener)
		return explain_bind(metrics, -errno, err);
	/* Connections inherit this; without it the last small piece can wait for a delayed ACK. */
	setsockopt(evconnlistener_get_fd(listener), IPPROTO_TCP, TCP_NODELAY, &(int){ 1 },
		   sizeof(int));
	if (evhttp_bind_listener(metrics->http, listener))
		metrics->conn_limit = conn_limit_new(base, metrics->http, listener);
	else
		evconnlistener_free(listener);
	return metrics->conn_limit ? 0 : error_system(err, -ENOMEM, "metrics: cannot listen");
}

int metrics_new(struct event_base *base, const struct config *config,
		void (*describe)(void *context, struct snapshot_source *out), void *context,
		struct metrics **out, struct error *err)
{
	struct metrics *metrics = malloc(sizeof(*metrics));
	struct evhttp *http = metrics ? evhttp_new(base) : NULL;
	int result;

	if (!http) {
		free(metrics);
		return error_system(err, -ENOMEM, "metrics: cannot listen");
	}
	*metrics = (struct metrics){ .http = http,
				     .address = config->metrics_address,
				     .port = config->metrics_port,
				     .describe = describe,
				     .context = context };
	evhttp_set_allowed_methods(http, UINT16_MAX); /* so that on_request() refuses, with 405 */
	evhttp_set_max_headers_size(http, MAX_HEADERS);
	evhttp_set_max_body_size(http, MAX_HEADERS);
	evhttp_set_timeout(http, PATIENCE_SECONDS);
	evhttp_set_gencb(http, on_request, metrics);
	result = start_listening(metrics, base, err);
	if (result)
		metrics_free(metrics);
	else
		*out = metrics;
	return result;
}

void metrics_free(struct metrics *metrics)
{
	if (!metrics)
		return;
	evhttp_free(metrics->http);
	conn_limit_free(metrics->conn_limit);
	free(metrics);
}

bool metrics_matches(const struct metrics *metrics, const struct config *config)
{
	if (!metrics)
		return !config->metrics_address.family;
	return address_equal(&metrics->address, &config->metrics_address) &&
	       metrics->port == config->metrics_port;
}
