/* No name is ever looked up: `host` goes into the URL, where it sets Host, SNI and the name that
 * the certificate must bear, and libcurl is handed a connection that is already made. */
#include "health/web.h"

#include <errno.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

/* libcurl would report a lack of descriptors as a failure to connect. */
static curl_socket_t open_socket(void *context, curlsocktype purpose, struct curl_sockaddr *peer)
{
	struct web_probe *web = context;
	int fd = web->fd;

	(void)purpose;
	web->fd = -1;
	if (peer->family == AF_UNIX && (fd = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0)) < 0)
		web->socket_error = errno;
	return fd;
}

/* libcurl 7.88 calls connect() all the same, which a TCP socket takes as a question. */
static int say_connected(void *context, curl_socket_t fd, curlsocktype purpose)
{
	(void)context, (void)fd, (void)purpose;
	return CURL_SOCKOPT_ALREADY_CONNECTED;
}

static void judge_status(const struct config_health *health, long status,
			 struct probe_fault *verdict)
{
	*verdict = (struct probe_fault){ .result = PROBE_PASSED };
	for (size_t i = 0; i < health->status_count; i++)
		if (status >= health->status[i].first && status <= health->status[i].last)
			return;
	/* A query string may hold a token, and anybody may read a reason on the status page. */
	probe_fault_set(verdict, PROBE_FAILED, "status %ld for %.*s", status,
			(int)strcspn(health->path, "?"), health->path);
}

static void decide(struct web_probe *web)
{
	web->has_verdict = true;
	web->decided(web->context, &web->verdict);
}

static size_t on_header(char *line, size_t one, size_t size, void *context)
{
	struct web_probe *web = context;
	const struct config_health *health = &web->target->method->health;
	long status = http_request_status(&web->request);

	(void)one;
	/* An interim response, such as 103, ends in an empty line too. */
	if (web->in_body || !size || (line[0] != '\r' && line[0] != '\n') ||
	    (status < 200 && status != 101))
		return size;
	web->in_body = true;
	judge_status(health, status, &web->verdict);
	if (web->verdict.result != PROBE_PASSED || !health->expect[0])
		decide(web);
	return size;
}

static size_t on_body(char *data, size_t one, size_t size, void *context)
{
	struct web_probe *web = context;

	(void)one;
	if (web_awaits_text(web) &&
	    expectation_feed(&web->body, web->target->method->health.expect, data, size))
		decide(web);
	web->body_size += size;
	return web->body_size >= EXPECT_MOST_BYTES ? 0 : size;
}

static bool is_our_fault(CURLcode result)
{
	return result == CURLE_OUT_OF_MEMORY || result == CURLE_SSL_CACERT_BADFILE ||
	       result == CURLE_SSL_CERTPROBLEM;
}

static void on_done(struct http_request *request, CURLcode result)
{
	struct web_probe *web = request->context;
	struct probe_fault verdict;

	if (web->has_verdict)
		verdict = web->verdict;
	else if (web->in_body)
		probe_fault_set(&verdict, PROBE_FAILED, "the body lacks \"%.200s\"",
				web->target->method->health.expect);
	else if (web->socket_error)
		probe_fault_system(&verdict, web->socket_error);
	else if (result == CURLE_COULDNT_CONNECT)
		probe_fault_system(&verdict, ECONNRESET);
	else if (!result)
		probe_fault_set(&verdict, PROBE_FAILED, "the reply ends within its headers");
	else if (result == CURLE_UNSUPPORTED_PROTOCOL)
		probe_fault_set(&verdict, PROBE_FAILED, "the reply is not HTTP");
	else
		probe_fault_set(&verdict, is_our_fault(result) ? PROBE_UNSENT : PROBE_FAILED, "%s",
				http_request_failure(request, result));
	web->done(web->context, &verdict);
}

static CURLcode set_destination(struct web_probe *web, const char *relay)
{
	const struct config_health *health = &web->target->method->health;
	const char *endpoint = ENDPOINT_TEXT(&web->target->destination, web->target->port);
	const char *host = health->host[0] ? health->host : endpoint;
	bool bare_ipv6 = host[0] != '[' && strchr(host, ':') != strrchr(host, ':');
	char rule[ENDPOINT_TEXT_SIZE + 2], url[1024];
	CURL *easy = web->request.easy;

	snprintf(url, sizeof(url), bare_ipv6 ? "%s://[%s]%s" : "%s://%s%s",
		 health->type == CHECK_HTTPS ? "https" : "http", host, health->path);
	if (curl_easy_setopt(easy, CURLOPT_URL, url))
		return CURLE_OUT_OF_MEMORY;
	if (web->fd < 0)
		return curl_easy_setopt(easy, CURLOPT_ABSTRACT_UNIX_SOCKET, relay);
	snprintf(rule, sizeof(rule), "::%s", endpoint);
	web->connect_to = curl_slist_append(NULL, rule);
	if (!web->connect_to)
		return CURLE_OUT_OF_MEMORY;
	return curl_easy_setopt(easy, CURLOPT_CONNECT_TO, web->connect_to);
}

static CURLcode set_authorities(CURL *easy, const struct config_health *health)
{
	const char *folder = NULL;

	if (health->ca_file[0] || !health->verify)
		return curl_easy_setopt(easy, CURLOPT_CAPATH, NULL)
			       ?: curl_easy_setopt(easy, CURLOPT_CAINFO,
						   health->verify ? health->ca_file : NULL);
	/* The system's bundle would be parsed whole for each probe; its folder is read on demand.
	 */
	curl_easy_getinfo(easy, CURLINFO_CAPATH, &folder);
	return folder ? curl_easy_setopt(easy, CURLOPT_CAINFO, NULL) : CURLE_OK;
}

static CURLcode set_tls(CURL *easy, const struct config_health *health)
{
	/* A resumed session would hide a certificate that has expired or been replaced. */
	curl_easy_setopt(easy, CURLOPT_SSL_SESSIONID_CACHE, 0L);
	curl_easy_setopt(easy, CURLOPT_CA_CACHE_TIMEOUT, 0L);
	curl_easy_setopt(easy, CURLOPT_SSL_VERIFYPEER, health->verify ? 1L : 0L);
	curl_easy_setopt(easy, CURLOPT_SSL_VERIFYHOST, health->verify ? 2L : 0L);
	if (health->cert_file[0] && curl_easy_setopt(easy, CURLOPT_SSLCERT, health->cert_file))
		return CURLE_OUT_OF_MEMORY;
	if (health->key_file[0] && curl_easy_setopt(easy, CURLOPT_SSLKEY, health->key_file))
		return CURLE_OUT_OF_MEMORY;
	/* Without a passphrase, OpenSSL would ask the terminal about an encrypted key. */
	return curl_easy_setopt(easy, CURLOPT_KEYPASSWD, "") ?: set_authorities(easy, health);
}

int web_start(struct http_client *client, struct web_probe *web, int fd, const char *relay,
	      struct probe_fault *fault)
{
	const struct config_health *health = &web->target->method->health;
	CURL *easy = curl_easy_init();

	if (!easy && fd >= 0)
		close(fd);
	if (!easy)
		return probe_fault_system(fault, ENOMEM);
	web->fd = fd;
	web->request.easy = easy;
	web->request.done = on_done;
	web->request.context = web;
	curl_easy_setopt(easy, CURLOPT_FRESH_CONNECT, 1L);
	curl_easy_setopt(easy, CURLOPT_FORBID_REUSE, 1L);
	curl_easy_setopt(easy, CURLOPT_PATH_AS_IS, 1L);
	curl_easy_setopt(easy, CURLOPT_WRITEFUNCTION, on_body);
	curl_easy_setopt(easy, CURLOPT_HEADERFUNCTION, on_header);
	curl_easy_setopt(easy, CURLOPT_HEADERDATA, web);
	curl_easy_setopt(easy, CURLOPT_WRITEDATA, web);
	curl_easy_setopt(easy, CURLOPT_OPENSOCKETFUNCTION, open_socket);
	if (fd >= 0)
		curl_easy_setopt(easy, CURLOPT_SOCKOPTFUNCTION, say_connected);
	curl_easy_setopt(easy, CURLOPT_OPENSOCKETDATA, web);
	if (curl_easy_setopt(easy, CURLOPT_USERAGENT, "ringlb/" RINGLB_VERSION) ||
	    set_destination(web, relay) || (health->type == CHECK_HTTPS && set_tls(easy, health)) ||
	    http_request_start(client, &web->request))
		return probe_fault_system(fault, ENOMEM);
	return 0;
}

void web_close(struct web_probe *web)
{
	if (!web->request.easy)
		return;
	http_request_cancel(&web->request);
	curl_easy_cleanup(web->request.easy);
	curl_slist_free_all(web->connect_to);
	if (web->fd >= 0)
		close(web->fd);
	web->request.easy = NULL;
	web->connect_to = NULL;
}
