/* libcurl says which sockets and which deadline matter; libevent watches them and reports back. */
#include "lib/http_client.h"

#include <errno.h>
#include <stdlib.h>

struct http_client {
	struct event_base *base;
	CURLM *multi;
	struct event *timer;
	LIST_HEAD(, http_request) running;
};

static void finish_requests(struct http_client *client)
{
	const CURLMsg *message;
	int left;

	while ((message = curl_multi_info_read(client->multi, &left))) {
		CURLcode result = message->data.result;
		struct http_request *request;

		if (message->msg != CURLMSG_DONE)
			continue;
		curl_easy_getinfo(message->easy_handle, CURLINFO_PRIVATE, &request);
		http_request_cancel(request);
		request->done(request, result);
	}
}

static void on_event(evutil_socket_t fd, short events, void *context)
{
	struct http_client *client = context;
	int ready = (events & EV_READ ? CURL_CSELECT_IN : 0) |
		    (events & EV_WRITE ? CURL_CSELECT_OUT : 0);
	int running;

	curl_multi_socket_action(client->multi, ready ? fd : CURL_SOCKET_TIMEOUT, ready, &running);
	finish_requests(client);
}

static int watch_socket(CURL *easy, curl_socket_t fd, int wanted, void *context, void *watcher)
{
	struct http_client *client = context;
	short events = EV_PERSIST | (wanted & CURL_POLL_IN ? EV_READ : 0) |
		       (wanted & CURL_POLL_OUT ? EV_WRITE : 0);

	(void)easy;
	if (watcher)
		event_free(watcher);
	if (wanted == CURL_POLL_REMOVE)
		return 0;
	/* A socket that cannot be watched times out. Returning -1 would abort every transfer. */
	watcher = event_new(client->base, fd, events, on_event, client);
	if (watcher)
		event_add(watcher, NULL);
	curl_multi_assign(client->multi, fd, watcher);
	return 0;
}

static int set_deadline(CURLM *multi, long milliseconds, void *context)
{
	struct timeval delay = { milliseconds / 1000, milliseconds % 1000 * 1000 };
	struct http_client *client = context;

	(void)multi;
	return milliseconds < 0 ? evtimer_del(client->timer) : evtimer_add(client->timer, &delay);
}

int http_client_new(struct event_base *base, struct http_client **out, struct error *err)
{
	CURLcode result = curl_global_init(CURL_GLOBAL_DEFAULT);
	struct http_client *client;

	if (result)
		return error_set(err, -EIO, "cannot start libcurl: %s", curl_easy_strerror(result));
	client = calloc(1, sizeof(*client));
	if (!client) {
		curl_global_cleanup();
		return error_system(err, -ENOMEM, "cannot start libcurl");
	}
	client->base = base;
	client->timer = evtimer_new(base, on_event, client);
	client->multi = curl_multi_init();
	if (!client->timer || !client->multi) {
		http_client_free(client);
		return error_system(err, -ENOMEM, "cannot start libcurl");
	}
	curl_multi_setopt(client->multi, CURLMOPT_SOCKETFUNCTION, watch_socket);
	curl_multi_setopt(client->multi, CURLMOPT_SOCKETDATA, client);
	curl_multi_setopt(client->multi, CURLMOPT_TIMERFUNCTION, set_deadline);
	curl_multi_setopt(client->multi, CURLMOPT_TIMERDATA, client);
	*out = client;
	return 0;
}

void http_client_free(struct http_client *client)
{
	if (!client)
		return;
	while (!LIST_EMPTY(&client->running))
		http_request_cancel(LIST_FIRST(&client->running));
	curl_multi_cleanup(client->multi);
	if (client->timer)
		event_free(client->timer);
	free(client);
	curl_global_cleanup();
}

int http_request_start(struct http_client *client, struct http_request *request)
{
	CURL *easy = request->easy;
	CURLMcode result;

	if (request->client)
		return -EBUSY;
	request->detail[0] = '\0';
	curl_easy_setopt(easy, CURLOPT_PRIVATE, request);
	curl_easy_setopt(easy, CURLOPT_ERRORBUFFER, request->detail);
	curl_easy_setopt(easy, CURLOPT_NOSIGNAL, 1L);
	/* An empty proxy overrides http_proxy and its kin in the environment. */
	if (curl_easy_setopt(easy, CURLOPT_PROXY, "") ||
	    curl_easy_setopt(easy, CURLOPT_PROTOCOLS_STR, "http,https"))
		return -ENOMEM;
	result = curl_multi_add_handle(client->multi, easy);
	if (result)
		return result == CURLM_OUT_OF_MEMORY ? -ENOMEM : -EINVAL;
	request->client = client;
	LIST_INSERT_HEAD(&client->running, request, link);
	return 0;
}

void http_request_cancel(struct http_request *request)
{
	if (!request->client)
		return;
	curl_multi_remove_handle(request->client->multi, request->easy);
	LIST_REMOVE(request, link);
	request->client = NULL;
}

long http_request_status(const struct http_request *request)
{
	long status = 0;

	curl_easy_getinfo(request->easy, CURLINFO_RESPONSE_CODE, &status);
	return status;
}

const char *http_request_failure(const struct http_request *request, CURLcode result)
{
	return request->detail[0] ? request->detail : curl_easy_strerror(result);
}
