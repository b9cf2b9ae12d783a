#include "fleet/etcd_session.h"

#include <errno.h>
#include <unistd.h>

enum {
	ELECTION_RETRY_MS = 100
};

struct wait {
	struct etcd_session *session;
	int result;
	json_t *reply;
	struct error *err;
};

int etcd_session_open(struct etcd_session *session, const struct config_etcd *settings,
		      int64_t patience, struct error *err)
{
	int result;

	*session = (struct etcd_session){ .base = event_base_new(),
					  .deadline = clock_now_ms() + patience };
	result = session->base ? etcd_new(session->base, settings, &session->etcd, err)
			       : error_system(err, -ENOMEM, "etcd");
	if (result)
		etcd_session_close(session);
	else
		session->prefix = etcd_prefix(session->etcd);
	return result;
}

void etcd_session_close(struct etcd_session *session)
{
	etcd_free(session->etcd);
	if (session->base)
		event_base_free(session->base);
	*session = (struct etcd_session){ 0 };
}

static int64_t time_left(const struct etcd_session *session)
{
	int64_t left = session->deadline - clock_now_ms();

	return left < 0 ? 0 : left;
}

static void on_timeout(evutil_socket_t fd, short events, void *base)
{
	(void)fd, (void)events;
	event_base_loopbreak(base);
}

static void run(struct wait *wait, struct etcd_request request, etcd_handler *handler)
{
	struct event_base *base = wait->session->base;
	struct etcd_call *call = etcd_call_new(wait->session->etcd, wait);
	struct event *timer = evtimer_new(base, on_timeout, base);

	if (call && timer) {
		clock_arm(timer, time_left(wait->session));
		etcd_call_start(call, request, handler);
		event_base_dispatch(base);
	} else {
		json_decref(request.body);
	}
	if (timer)
		event_free(timer);
	etcd_call_free(call);
}

static void on_reply(void *context, int result, json_t *reply, const char *why)
{
	struct wait *wait = context;

	wait->result = result ? error_set(wait->err, result, "etcd at %s", why) : 0;
	wait->reply = json_incref(reply);
	event_base_loopbreak(wait->session->base);
}

static int ask(struct etcd_session *session, struct etcd_request request, json_t **reply,
	       struct error *err)
{
	struct wait wait = { .session = session, .err = err };

	wait.result = error_set(err, -EHOSTUNREACH, "etcd at %s: no answer in time",
				etcd_endpoint(session->etcd));
	run(&wait, request, on_reply);
	if (reply)
		*reply = wait.reply;
	else
		json_decref(wait.reply);
	return wait.result;
}

int etcd_session_read(struct etcd_session *session, const char *method, json_t *body,
		      json_t **reply, struct error *err)
{
	struct etcd_request request = { .kind = ETCD_READ, .method = method, .body = body };
	int result;

	for (;;) {
		json_incref(body);
		result = ask(session, request, reply, err);
		if (result != -EAGAIN || time_left(session) < 2 * ELECTION_RETRY_MS)
			break;
		usleep(ELECTION_RETRY_MS * 1000);
	}
	json_decref(body);
	return result;
}

int etcd_session_write(struct etcd_session *session, const char *method, json_t *body,
		       json_t **reply, struct error *err)
{
	return ask(session, (struct etcd_request){ ETCD_WRITE, method, body, 0 }, reply, err);
}
