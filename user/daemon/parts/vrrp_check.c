#include "daemon/parts/vrrp_check.h"

static bool reaches_a_backend(const struct daemon *daemon)
{
	const struct config *config = daemon->config;
	struct next_hop hop = { 0 };
	struct error ignored;

	for (size_t i = 0; i < config->service_count; i++)
		for (size_t j = 0; !hop.resolved && j < config->services[i].backend_count; j++)
			interfaces_next_hop(&daemon->interfaces, config, &config->services[i],
					    &config->services[i].backends[j], &hop);
	return hop.resolved && interfaces_can_forward(&daemon->interfaces, &ignored);
}

static bool has_ready_peer(const struct sync_report *peers)
{
	for (size_t i = 0; i < peers->peer_count; i++)
		if (peers->peers[i].ready)
			return true;
	return false;
}

void vrrp_check_answer(struct daemon *daemon, const struct sync_report *peers,
		       struct evhttp_request *request)
{
	struct snapshot_source source = { 0 };
	const char *fault;

	daemon_describe(daemon, &source);
	fault = snapshot_unready(&source);
	if (fault && daemon->config && !source.withdrawn && !peers->catching_up &&
	    !has_ready_peer(peers) && reaches_a_backend(daemon))
		fault = NULL;
	if (evhttp_request_get_command(request) != EVHTTP_REQ_HEAD)
		evbuffer_add_printf(evhttp_request_get_output_buffer(request), "%s\n",
				    fault ?: "ok");
	evhttp_add_header(evhttp_request_get_output_headers(request), "Content-Type",
			  "text/plain; charset=utf-8");
	evhttp_send_reply(request, fault ? HTTP_SERVUNAVAIL : HTTP_OK, NULL, NULL);
}
