/* A call has one attempt for each endpoint that it has tried. The first real answer ends them all.
 * libcurl's write callback only buffers; handlers run from `done` or from the call's timer. */
#include "fleet/etcd.h"

#include <errno.h>
#include <event2/buffer.h>
#include <stdlib.h>
#include <string.h>

#include "lib/http_client.h"

#define GATEWAY_ADVICE "check the URL, and that etcd runs with --enable-grpc-gateway"
#define CLIENT_AUTH_ADVICE                                                                         \
	"etcd's gateway cannot connect to etcd itself: with --client-cert-auth, the server "       \
	"certificate (--cert-file) needs the extended key usage clientAuth as well as serverAuth"

enum {
	SLOW_MS = 250,
	CONNECT_MS = 2000,
	ELECTION_MS = 5000,
	KEEPALIVE_SECONDS = 5,
	MAX_REPLY = 256 << 20,
};

enum grpc_code {
	GRPC_INVALID_ARGUMENT = 3,
	GRPC_NOT_FOUND = 5,
	GRPC_PERMISSION_DENIED = 7,
	GRPC_RESOURCE_EXHAUSTED = 8,
	GRPC_OUT_OF_RANGE = 11,
	GRPC_UNAUTHENTICATED = 16,
};

struct etcd {
	struct event_base *base;
	struct config_etcd settings;
	struct http_client *http;
	struct curl_slist *headers;
	size_t current;
};

struct attempt {
	struct http_request http;
	struct etcd_call *call;
	struct evbuffer *received;
	size_t endpoint;
	bool leaderless; /* it has ended with that answer */
};

struct etcd_call {
	struct etcd *etcd;
	void *context;
	struct event *timer;
	struct etcd_request request;
	etcd_handler *handler;
	char *body;
	size_t first, tried, running;
	int64_t started;
	int result;
	struct error failure;
	struct attempt attempts[CONFIG_MAX_ENDPOINTS];
};

int etcd_new(struct event_base *base, const struct config_etcd *settings, struct etcd **out,
	     struct error *err)
{
	struct etcd *etcd = calloc(1, sizeof(*etcd));
	int result;

	if (!etcd)
		return error_system(err, -ENOMEM, "etcd");
	etcd->base = base;
	etcd->settings = *settings;
	/* Without it, a member that is cut off from the others keeps watches open and silent. */
	etcd->headers = curl_slist_append(NULL, "Grpc-Metadata-hasleader: true");
	if (!etcd->headers || !curl_slist_append(etcd->headers, "Expect:") ||
	    !curl_slist_append(etcd->headers, "Content-Type: application/json"))
		result = error_system(err, -ENOMEM, "etcd");
	else
		result = http_client_new(base, &etcd->http, err);
	if (result)
		etcd_free(etcd);
	else
		*out = etcd;
	return result;
}

void etcd_free(struct etcd *etcd)
{
	if (!etcd)
		return;
	http_client_free(etcd->http);
	curl_slist_free_all(etcd->headers);
	free(etcd);
}

struct event_base *etcd_base(const struct etcd *etcd)
{
	return etcd->base;
}

const char *etcd_prefix(const struct etcd *etcd)
{
	return etcd->settings.prefix;
}

const char *etcd_endpoint(const struct etcd *etcd)
{
	return etcd->settings.endpoints[etcd->current];
}

/* Of several failures, one that a member put into words says most. */
static void note_failure(struct attempt *attempt, int result, const char *why)
{
	struct etcd_call *call = attempt->call;

	attempt->leaderless = result == -EAGAIN;
	if (!call->result || result != -EHOSTUNREACH)
		call->result = error_set(&call->failure, result, "%s: %s",
					 call->etcd->settings.endpoints[attempt->endpoint], why);
}

static void fail(struct etcd_call *call)
{
	struct error failure = call->failure;

	etcd_call_stop(call);
	call->handler(call->context, call->result, NULL, failure.text);
}

static int result_of(int64_t code)
{
	switch (code) {
	case GRPC_OUT_OF_RANGE:
		return -ERANGE;
	case GRPC_NOT_FOUND:
		return -ENOENT;
	case GRPC_INVALID_ARGUMENT:
	case GRPC_PERMISSION_DENIED:
	case GRPC_RESOURCE_EXHAUSTED:
	case GRPC_UNAUTHENTICATED:
		return -EINVAL;
	default:
		return -EAGAIN;
	}
}

/* The gateway is a client of its own member, and shows the server's certificate to it. When that is
 * refused, etcd's words are those of gRPC about a connection, and vary with timing and release. */
static bool is_gateway_refused(const struct attempt *attempt, const char *why)
{
	const char *endpoint = attempt->call->etcd->settings.endpoints[attempt->endpoint];

	return !strncasecmp(endpoint, "https:", strlen("https:")) &&
	       (strstr(why, "bad certificate") || strstr(why, "connection closed") ||
		strstr(why, "broken pipe") || strstr(why, "connection reset by peer"));
}

static void note_refusal(struct attempt *attempt, const json_t *error, const char *why)
{
	int64_t code = etcd_number(error, "code") ?: etcd_number(error, "grpc_code");
	struct error explained;

	if (!is_gateway_refused(attempt, why))
		return note_failure(attempt, result_of(code), why);
	error_set(&explained, 0, "%.200s; " CLIENT_AUTH_ADVICE, why);
	note_failure(attempt, -EHOSTUNREACH, explained.text);
}

/* Returns the reply within `message`, or notes why there is none. Streaming methods wrap theirs. */
static json_t *unwrap(struct attempt *attempt, json_t *message)
{
	json_t *reply = json_object_get(message, "result") ?: message;
	const json_t *error = json_object_get(message, "error");
	const char *why;

	if (json_is_object(json_object_get(reply, "header")))
		return reply;
	if (!json_is_object(error))
		error = message;
	why = json_string_value(json_object_get(error, "message"));
	if (why)
		note_refusal(attempt, error, why);
	else
		note_failure(attempt, -EHOSTUNREACH,
			     "no answer from etcd's v3 API; " GATEWAY_ADVICE);
	return NULL;
}

/* etcd's HTTP server makes some refusals in plain text. */
static void note_plain_answer(struct attempt *attempt, const char *text, size_t size)
{
	const char *end = memchr(text, '\n', size) ?: text + size;
	json_t *line = etcd_printable(text, end - text);
	struct error why;

	error_set(&why, 0, "answered \"%.200s\"; " GATEWAY_ADVICE, json_string_value(line) ?: "");
	note_failure(attempt, -EHOSTUNREACH, why.text);
	json_decref(line);
}

static void try_next(struct etcd_call *call);

static void give_up_attempt(struct attempt *attempt)
{
	struct etcd_call *call = attempt->call;
	struct etcd *etcd = call->etcd;
	size_t count = etcd->settings.endpoint_count;
	bool final = call->result != -EHOSTUNREACH && call->result != -EAGAIN;
	long sent = 0;

	curl_easy_getinfo(attempt->http.easy, CURLINFO_REQUEST_SIZE, &sent);
	if (!final && etcd->current == attempt->endpoint)
		etcd->current = (etcd->current + 1) % count;
	if (call->request.kind == ETCD_STREAM || (call->request.kind == ETCD_WRITE && sent))
		final = true;
	if (!final && call->tried < count)
		try_next(call);
	else if (final || !call->running)
		fail(call);
}

static void on_done(struct http_request *http, CURLcode code)
{
	struct attempt *attempt = http->context;
	struct etcd_call *call = attempt->call;
	size_t size = evbuffer_get_length(attempt->received);
	const char *text = (const char *)evbuffer_pullup(attempt->received, -1);
	json_t *message = json_loadb(text, size, JSON_DISABLE_EOF_CHECK, NULL), *reply = NULL;

	call->running--;
	if (code)
		note_failure(attempt, -EHOSTUNREACH, http_request_failure(http, code));
	else if (size && !message)
		note_plain_answer(attempt, text, size);
	else if (call->request.kind == ETCD_STREAM && !json_object_get(message, "error"))
		note_failure(attempt, -EHOSTUNREACH, "the stream has ended");
	else
		reply = unwrap(attempt, message);
	if (reply) {
		call->etcd->current = attempt->endpoint;
		etcd_call_stop(call);
		call->handler(call->context, 0, reply, NULL);
	} else {
		give_up_attempt(attempt);
	}
	json_decref(message);
}

static size_t on_data(char *data, size_t one, size_t size, void *context)
{
	struct attempt *attempt = context;

	(void)one;
	if (evbuffer_get_length(attempt->received) + size > MAX_REPLY ||
	    evbuffer_add(attempt->received, data, size))
		return 0;
	if (attempt->call->request.kind == ETCD_STREAM && memchr(data, '\n', size))
		clock_arm(attempt->call->timer, 0);
	return size;
}

static void set_tls(CURL *easy, const struct config_etcd *settings)
{
	if (*settings->ca_file) {
		curl_easy_setopt(easy, CURLOPT_CAINFO, settings->ca_file);
		curl_easy_setopt(easy, CURLOPT_CAPATH, NULL);
	}
	if (*settings->cert_file)
		curl_easy_setopt(easy, CURLOPT_SSLCERT, settings->cert_file);
	if (*settings->key_file)
		curl_easy_setopt(easy, CURLOPT_SSLKEY, settings->key_file);
	/* Else OpenSSL would ask the terminal for the password of an encrypted key. */
	curl_easy_setopt(easy, CURLOPT_KEYPASSWD, "");
}

static int start_attempt(struct attempt *attempt)
{
	const struct etcd_call *call = attempt->call;
	const struct etcd *etcd = call->etcd;
	const char *endpoint = etcd->settings.endpoints[attempt->endpoint];
	char url[sizeof(*etcd->settings.endpoints) + 32];
	CURL *easy = curl_easy_init();

	attempt->http = (struct http_request){ .easy = easy, .done = on_done, .context = attempt };
	attempt->received = evbuffer_new();
	if (!easy || !attempt->received || !call->body)
		return -ENOMEM;
	snprintf(url, sizeof(url), "%s%sv3/%s", endpoint,
		 endpoint[strlen(endpoint) - 1] == '/' ? "" : "/", call->request.method);
	curl_easy_setopt(easy, CURLOPT_URL, url);
	curl_easy_setopt(easy, CURLOPT_HTTP_VERSION, (long)CURL_HTTP_VERSION_1_1);
	curl_easy_setopt(easy, CURLOPT_HTTPHEADER, etcd->headers);
	curl_easy_setopt(easy, CURLOPT_POSTFIELDS, call->body);
	curl_easy_setopt(easy, CURLOPT_WRITEFUNCTION, on_data);
	curl_easy_setopt(easy, CURLOPT_WRITEDATA, attempt);
	curl_easy_setopt(easy, CURLOPT_TIMEOUT_MS, (long)call->request.timeout);
	curl_easy_setopt(easy, CURLOPT_CONNECTTIMEOUT_MS, (long)CONNECT_MS);
	curl_easy_setopt(easy, CURLOPT_TCP_KEEPALIVE, 1L);
	curl_easy_setopt(easy, CURLOPT_TCP_KEEPIDLE, (long)KEEPALIVE_SECONDS);
	curl_easy_setopt(easy, CURLOPT_TCP_KEEPINTVL, 1L);
	/* Abandoning an attempt must not wait for a name lookup that hangs. */
	curl_easy_setopt(easy, CURLOPT_QUICK_EXIT, 1L);
	set_tls(easy, &etcd->settings);
	return http_request_start(etcd->http, &attempt->http);
}

static void launch(struct etcd_call *call, size_t index)
{
	struct attempt *attempt = &call->attempts[index];
	size_t count = call->etcd->settings.endpoint_count;
	int result;

	*attempt = (struct attempt){ .call = call, .endpoint = (call->first + index) % count };
	result = start_attempt(attempt);
	if (result) {
		note_failure(attempt, -EHOSTUNREACH, strerror(-result));
		clock_arm(call->timer, 0);
		return;
	}
	call->running++;
	if (call->request.kind == ETCD_READ)
		clock_arm(call->timer, SLOW_MS);
}

static void try_next(struct etcd_call *call)
{
	launch(call, call->tried++);
}

static void release(struct attempt *attempt)
{
	http_request_cancel(&attempt->http);
	curl_easy_cleanup(attempt->http.easy);
	if (attempt->received)
		evbuffer_free(attempt->received);
}

/* The others elect a leader sooner than the attempt on a silent one times out. */
static void ask_leaderless_again(struct etcd_call *call)
{
	if (clock_now_ms() - call->started > ELECTION_MS)
		return;
	clock_arm(call->timer, SLOW_MS);
	for (size_t i = 0; i < call->tried; i++)
		if (call->attempts[i].leaderless) {
			release(&call->attempts[i]);
			launch(call, i);
		}
}

/* One message a turn, since the handler may stop the call. */
static void deliver_message(struct etcd_call *call)
{
	struct attempt *attempt = &call->attempts[0];
	char *line = evbuffer_readln(attempt->received, NULL, EVBUFFER_EOL_LF);
	json_t *message, *reply;

	if (!line)
		return;
	message = json_loads(line, 0, NULL);
	free(line);
	clock_arm(call->timer, 0);
	reply = unwrap(attempt, message);
	if (reply)
		call->handler(call->context, 0, reply, NULL);
	else
		give_up_attempt(attempt);
	json_decref(message);
}

static void on_timer(evutil_socket_t fd, short events, void *context)
{
	struct etcd_call *call = context;

	(void)fd, (void)events;
	if (!call->running)
		fail(call);
	else if (call->request.kind == ETCD_STREAM)
		deliver_message(call);
	else if (call->tried < call->etcd->settings.endpoint_count)
		try_next(call);
	else
		ask_leaderless_again(call);
}

struct etcd_call *etcd_call_new(struct etcd *etcd, void *context)
{
	struct etcd_call *call = calloc(1, sizeof(*call));

	if (!call)
		return NULL;
	call->etcd = etcd;
	call->context = context;
	call->timer = evtimer_new(etcd->base, on_timer, call);
	if (call->timer)
		return call;
	free(call);
	return NULL;
}

void etcd_call_start(struct etcd_call *call, struct etcd_request request, etcd_handler *handler)
{
	etcd_call_stop(call);
	call->request = request;
	call->handler = handler;
	call->body = json_dumps(request.body, JSON_COMPACT);
	json_decref(request.body);
	call->first = call->etcd->current;
	call->started = clock_now_ms();
	call->result = 0;
	try_next(call);
}

void etcd_call_stop(struct etcd_call *call)
{
	for (size_t i = 0; i < call->tried; i++)
		release(&call->attempts[i]);
	evtimer_del(call->timer);
	free(call->body);
	call->body = NULL;
	call->tried = call->running = 0;
}

void etcd_call_free(struct etcd_call *call)
{
	if (!call)
		return;
	etcd_call_stop(call);
	event_free(call->timer);
	free(call);
}
